/** Splits a list into chunks that each fit in one SQL statement, which may have about 32,000 parameters at most. */
export function* chunksOf<Item>(items: readonly Item[], size = 500): Generator<Item[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

/** Runs `query` for each chunk of the distinct `keys` and returns all the rows. It runs no query if there are no keys. */
export async function forKeys<Key, Row>(keys: Iterable<Key>, query: (keys: Key[]) => Promise<Row[]>): Promise<Row[]> {
  const pieces: Row[][] = [];
  for (const chunk of chunksOf([...new Set(keys)])) pieces.push(await query(chunk));
  return pieces.flat();
}
