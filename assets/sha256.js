// The browser's own digest is fastest, but takes a file whole and exists only on HTTPS and localhost.
const WHOLE_FILE_LIMIT = 64 * 1024 * 1024;
const SLICE = 2 * 1024 * 1024;

const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

/** The file's SHA-256 in hex. `onProgress` gets the fraction done; an aborted `signal` stops the work. */
export async function sha256Of(file, onProgress, signal) {
  if (globalThis.crypto?.subtle && file.size <= WHOLE_FILE_LIMIT) {
    return hex(new Uint8Array(await crypto.subtle.digest("SHA-256", await file.arrayBuffer())));
  }
  const { sha256 } = await import("./hashes/sha2.js");
  const hash = sha256.create();
  for (let offset = 0; offset < file.size; offset += SLICE) {
    const slice = await file.slice(offset, offset + SLICE).arrayBuffer();
    signal.throwIfAborted();
    hash.update(new Uint8Array(slice));
    onProgress((offset + slice.byteLength) / file.size);
  }
  return hex(hash.digest());
}
