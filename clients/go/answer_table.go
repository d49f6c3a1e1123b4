package strathonauth

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Shards keep goroutines from waiting for each other, and for a sweep.
	shardCount = 64
	maxIdle    = time.Minute
)

type answerShard struct {
	sync.RWMutex
	answers map[digest]*answer
}

// answerTable is a bounded map. When it is full it refuses newcomers: if it evicted instead, keys that come in a circle
// would each be gone just before their turn.
type answerTable struct {
	capacity   int64
	sweepEvery time.Duration

	size    atomic.Int64
	sweptAt atomic.Int64
	shards  [shardCount]answerShard
}

func (t *answerTable) shardOf(id digest) *answerShard { return &t.shards[id[0]%shardCount] }

func (t *answerTable) get(id digest) *answer {
	shard := t.shardOf(id)
	shard.RLock()
	defer shard.RUnlock()
	return shard.answers[id]
}

// put takes the place of any earlier answer. It returns false, with that one gone, if there is no room.
func (t *answerTable) put(id digest, next *answer) bool {
	shard := t.shardOf(id)
	shard.Lock()
	defer shard.Unlock()
	growth := int64(next.size)
	if earlier := shard.answers[id]; earlier != nil {
		growth -= int64(earlier.size)
	}
	if t.size.Add(growth) > t.capacity && growth > 0 {
		t.size.Add(-int64(next.size))
		delete(shard.answers, id)
		return false
	}
	if shard.answers == nil {
		shard.answers = map[digest]*answer{}
	}
	shard.answers[id] = next
	return true
}

func (t *answerTable) remove(id digest) {
	shard := t.shardOf(id)
	shard.Lock()
	defer shard.Unlock()
	if earlier := shard.answers[id]; earlier != nil {
		t.size.Add(-int64(earlier.size))
		delete(shard.answers, id)
	}
}

// sweepIfDue drops the answers that are spent. If room is short, it also drops those that have been idle.
func (t *answerTable) sweepIfDue(now instant) {
	last := t.sweptAt.Load()
	if now.since(instant(last)) < t.sweepEvery || !t.sweptAt.CompareAndSwap(last, int64(now)) {
		return
	}
	// A large answer can be refused a little before the last entry is taken.
	isFull := t.size.Load() >= t.capacity-t.capacity/100
	for i := range t.shards {
		shard := &t.shards[i]
		shard.Lock()
		maps.DeleteFunc(shard.answers, func(_ digest, held *answer) bool {
			isDropped := held.isSpent(now) || (isFull && now.since(held.usedAt.load()) > maxIdle)
			if isDropped {
				t.size.Add(-int64(held.size))
			}
			return isDropped
		})
		shard.Unlock()
	}
}
