/** Calls `open` when its result is first asked for, and keeps that result. After a failure, the next call tries again. */
export function onFirstUse<T>(open: () => Promise<T>): () => Promise<T> {
  let opening: Promise<T> | undefined;
  return () => {
    opening ??= open().catch((error) => {
      opening = undefined;
      throw error;
    });
    return opening;
  };
}
