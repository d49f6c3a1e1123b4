// A binary max-heap whose items can change size while they are in it.

export interface Sized {
  bytes: number;
  /** The item's place in the heap. Only the heap sets it. */
  heapIndex: number;
}

export interface MaxHeap<T> {
  largest(): T | undefined;
  add(item: T): void;
  /** Must be called whenever an item's size has changed. */
  resized(item: T): void;
  remove(item: T): void;
}

export function createMaxHeap<T extends Sized>(): MaxHeap<T> {
  const heap: T[] = [];

  function swap(one: T, other: T): void {
    [one.heapIndex, other.heapIndex] = [other.heapIndex, one.heapIndex];
    heap[one.heapIndex] = one;
    heap[other.heapIndex] = other;
  }

  /** The parent or child that is on the wrong side of the item, if there is one. */
  function misplacedNeighbour({ bytes, heapIndex }: T): T | undefined {
    const parent = heapIndex > 0 ? heap[(heapIndex - 1) >> 1] : undefined;
    if (parent && parent.bytes < bytes) return parent;
    const left = heap[2 * heapIndex + 1];
    const right = heap[2 * heapIndex + 2];
    const child = left && right && right.bytes > left.bytes ? right : left;
    return child && child.bytes > bytes ? child : undefined;
  }

  function resized(item: T): void {
    for (let other = misplacedNeighbour(item); other; other = misplacedNeighbour(item)) swap(item, other);
  }

  return {
    largest: () => heap[0],
    add(item) {
      item.heapIndex = heap.push(item) - 1;
      resized(item);
    },
    resized,
    remove(item) {
      const last = heap.at(-1) ?? item;
      swap(item, last);
      heap.pop();
      if (last !== item) resized(last);
    },
  };
}
