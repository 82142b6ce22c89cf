// Control characters can move the cursor or retitle a window; the others here reorder or break what is shown.
const unsafe = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Someone else's text, made safe to show on one line of a terminal. Tabs stay. */
export function escapeText(text: string): string {
  return text.replace(unsafe, (character) => {
    if (character === "\t") return character;
    if (character === "\n") return "\\n";
    if (character === "\r") return "\\r";
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

export function escapeLines(text: string): string {
  return text.split("\n").map(escapeText).join("\n");
}
