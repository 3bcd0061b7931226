/** Returns, by binary search, the index of the first item of a sorted array for which `isBefore` is false. */
export function partitionPoint<T>(items: readonly T[], isBefore: (item: T) => boolean): number {
  let low = 0;
  for (let high = items.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (isBefore(items[middle] as T)) low = middle + 1;
    else high = middle;
  }
  return low;
}

type Order<T> = (a: T, b: T) => number;

export function insertSorted<T>(items: T[], item: T, order: Order<T>): void {
  const last = items.at(-1);
  if (last === undefined || order(last, item) < 0) items.push(item);
  else items.splice(placeOf(items, item, order), 0, item);
}

export function removeSorted<T>(items: T[], item: T, order: Order<T>): void {
  const index = placeOf(items, item, order);
  if (items[index] === item) items.splice(index, 1);
}

const placeOf = <T>(items: readonly T[], item: T, order: Order<T>): number =>
  partitionPoint(items, (other) => order(other, item) < 0);

export function hasSorted<T>(items: readonly T[], item: T, order: Order<T>): boolean {
  return items[placeOf(items, item, order)] === item;
}
