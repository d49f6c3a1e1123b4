package strathonauth

import (
	"sync"
	"time"
)

const (
	maxInFlight = 4
	maxWaiting  = 20_000
	// A request can wait in the service for permits of its limit. Others queue behind it for only this long.
	maxQueueTime = 50 * time.Millisecond
)

// batcher sends together the items that come while its calls are in flight. A lone item waits for nothing.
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

// next retires the worker if it has nothing for it.
func (b *batcher[T]) next() []T {
	b.mu.Lock()
	defer b.mu.Unlock()
	batch := b.take()
	if len(batch) == 0 {
		b.workers--
	}
	return batch
}

// take needs the lock.
func (b *batcher[T]) take() []T {
	size := min(len(b.queue), maxBatch)
	batch := b.queue[:size:size]
	b.queue = b.queue[size:]
	if size == 0 {
		b.queue = nil
	}
	return batch
}
