import { createHash } from "node:crypto";

/** Returns the SHA-256 of a text or of bytes, in hexadecimal. */
export const sha256 = (data: string | Uint8Array): string => createHash("sha256").update(data).digest("hex");

/** Resolves to the SHA-256 of a stream, in hexadecimal. `onChunk` is also given each chunk, and is awaited. */
export async function sha256Of(chunks: AsyncIterable<Buffer>, onChunk?: (chunk: Buffer) => unknown): Promise<string> {
  const hash = createHash("sha256");
  for await (const chunk of chunks) {
    hash.update(chunk);
    await onChunk?.(chunk);
  }
  return hash.digest("hex");
}
