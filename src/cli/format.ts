import { escapeText } from "./terminal.js";

export type Cell = string | number | readonly number[] | null | undefined;

/** Aligned columns, one string per row. An empty cell shows "-", so that awk and cut still count columns right. */
export function table(header: readonly string[], rows: readonly (readonly Cell[])[]): string[] {
  const texts = [header, ...rows].map((row) => row.map((cell) => escapeText(String(cell ?? "")) || "-"));
  const widths = header.map((_, column) => texts.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0));
  return texts.map((row) =>
    row
      .map((text, column) => text.padEnd(widths[column] ?? 0))
      .join("  ")
      .trimEnd(),
  );
}

/** "1 record", "1,200 records". */
export function count(amount: number, noun: string): string {
  return `${amount.toLocaleString("en-US")} ${noun}${amount === 1 ? "" : "s"}`;
}

/** The end of a command's help. */
export function examples(...commands: string[]): string {
  return `\nExamples:\n${commands.map((command) => `  ${command}`).join("\n")}`;
}
