package strathonauth

import (
	"sync"
	"time"
)

const (
	maxInFlight = 4
	maxWaiting  = 20_000
	// A request can wait in the service for its limit's permits. Others queue behind it for at most this long.
	maxQueueTime = 50 * time.Millisecond
)

// batcher groups the items that arrive while its calls are in flight. An item that arrives when it is idle is sent at
// once.
type batcher[T any] struct {
	send    func([]T)
	mu      sync.Mutex
	queue   []T
	workers int
	// Whether sendOverdue is about to run.
	isTimerSet bool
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
	} else if !b.isTimerSet {
		b.isTimerSet = true
		time.AfterFunc(maxQueueTime, b.sendOverdue)
	}
	return true
}

// sendOverdue makes one call beyond those of the workers.
func (b *batcher[T]) sendOverdue() {
	b.mu.Lock()
	b.isTimerSet = false
	batch := b.take()
	b.mu.Unlock()
	if len(batch) > 0 {
		b.send(batch)
	}
}

// next returns the worker's next batch, or retires the worker if nothing is waiting.
func (b *batcher[T]) next() []T {
	b.mu.Lock()
	defer b.mu.Unlock()
	batch := b.take()
	if len(batch) == 0 {
		b.workers--
	}
	return batch
}

// take must be called with the lock held.
func (b *batcher[T]) take() []T {
	size := min(len(b.queue), maxBatch)
	batch := b.queue[:size:size]
	b.queue = b.queue[size:]
	if size == 0 {
		b.queue = nil
	}
	return batch
}
