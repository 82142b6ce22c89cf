import { rethrowBug } from "../platform/assert.js";
import type { Disk } from "../platform/disk.js";
import { messageOf, systemCode, TidemarkError } from "../platform/errors.js";

export function isOutOfSpace(error: unknown): boolean {
  const code = systemCode(error);
  return code === "ENOSPC" || code === "EDQUOT";
}

/** Whether a failed read means that the bytes are gone, rather than that the process is short of something. */
export function isDataLoss(error: unknown): boolean {
  const code = systemCode(error);
  return code === "ENOENT" || code === "EIO";
}

/** Turns a system error into STORAGE_FAILED. Errors that already have a code pass through, and bugs are thrown. */
export function storageError(path: string, error: unknown): TidemarkError {
  rethrowBug(error);
  if (error instanceof TidemarkError) return error;
  const remedy = isOutOfSpace(error) ? "Free some space on that disk." : "Check that disk and its permissions.";
  return new TidemarkError("STORAGE_FAILED", `${path}: ${messageOf(error)}. ${remedy}`, {}, { cause: error });
}

/** Reads a file that the caller can do without. */
export async function readUnlessLost(disk: Disk, path: string): Promise<Buffer | undefined> {
  try {
    return await disk.readFile(path);
  } catch (error) {
    if (isDataLoss(error)) return undefined;
    throw error;
  }
}
