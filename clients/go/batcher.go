package strathonauth

import "sync"

const (
	maxInFlight = 4
	maxWaiting  = 20_000
)

// batcher sends together the items that come while its calls are in flight. A lone item waits for nothing.
type batcher[T any] struct {
	send    func([]T)
	mu      sync.Mutex
	queue   []T
	workers int
}

// add returns false if too many are waiting.
func (b *batcher[T]) add(item T) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.queue) >= maxWaiting {
		return false
	}
	b.queue = append(b.queue, item)
	if b.workers < maxInFlight {
		b.workers++
		go func() {
			for batch := b.next(); len(batch) > 0; batch = b.next() {
				b.send(batch)
			}
		}()
	}
	return true
}

// next retires the worker if it has nothing for it.
func (b *batcher[T]) next() []T {
	b.mu.Lock()
	defer b.mu.Unlock()
	size := min(len(b.queue), maxBatch)
	batch := b.queue[:size:size]
	b.queue = b.queue[size:]
	if size == 0 {
		b.queue = nil
		b.workers--
	}
	return batch
}
