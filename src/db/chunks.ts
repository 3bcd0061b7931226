/** Cuts a list so that each piece fits in one statement, which takes about 32,000 values at most. */
export function* chunksOf<Item>(items: readonly Item[], size = 500): Generator<Item[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

/** Runs a query for each piece of the distinct `keys`, and joins the rows. No keys, no query. */
export async function forKeys<Key, Row>(keys: Iterable<Key>, query: (keys: Key[]) => Promise<Row[]>): Promise<Row[]> {
  const pieces: Row[][] = [];
  for (const chunk of chunksOf([...new Set(keys)])) pieces.push(await query(chunk));
  return pieces.flat();
}
