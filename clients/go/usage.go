package strathonauth

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
)

const (
	reportEvery    = 2 * time.Second
	maxReportBatch = 1000
	minUnsentKeys  = 100_000
)

var shardSeed = maphash.MakeSeed()

// usage is what one key has done since the last report. The report needs the key itself, as proof.
type usage struct {
	key, keyID string
	accepted   uint32
	cost       uint64
}

type usageShard struct {
	sync.Mutex
	byKeyID map[string]*usage
}

// reporter tells the service about the requests that it did not see. A count may be lost in a fault, but is never
// sent twice.
type reporter struct {
	send func([]*authv1.UsageReport) error
	// While the service is unreachable, the counts of keys beyond this number are dropped.
	maxUnsent int64

	unsent      atomic.Int64
	isScheduled atomic.Bool
	sending     sync.Mutex
	shards      [shardCount]usageShard
}

func (r *reporter) add(more usage) {
	shard := &r.shards[maphash.String(shardSeed, more.keyID)%shardCount]
	shard.Lock()
	defer shard.Unlock()
	if total := shard.byKeyID[more.keyID]; total != nil {
		total.accepted += more.accepted
		total.cost = min(total.cost+more.cost, maxCost)
		return
	}
	if r.unsent.Load() >= r.maxUnsent {
		return
	}
	if shard.byKeyID == nil {
		shard.byKeyID = map[string]*usage{}
	}
	shard.byKeyID[more.keyID] = new(more)
	r.unsent.Add(1)
	if !r.isScheduled.Load() && !r.isScheduled.Swap(true) {
		time.AfterFunc(reportEvery, r.flush)
	}
}

func (r *reporter) take() []*usage {
	r.isScheduled.Store(false)
	taken := make([]*usage, 0, r.unsent.Load())
	for i := range r.shards {
		shard := &r.shards[i]
		shard.Lock()
		for _, total := range shard.byKeyID {
			taken = append(taken, total)
		}
		r.unsent.Add(-int64(len(shard.byKeyID)))
		// The map keeps its room, because the same keys are likely to come again.
		clear(shard.byKeyID)
		shard.Unlock()
	}
	return taken
}

func (r *reporter) flush() {
	r.sending.Lock()
	defer r.sending.Unlock()
	waiting := r.take()
	for len(waiting) > 0 {
		size := min(len(waiting), maxReportBatch)
		// An error can also mean a service too old to have the RPC.
		err := r.send(toReports(waiting[:size]))
		if !wasNotServed(err) {
			clear(waiting[:size])
			waiting = waiting[size:]
		}
		if err != nil {
			break
		}
	}
	for _, total := range waiting {
		r.add(*total)
	}
}

func toReports(totals []*usage) []*authv1.UsageReport {
	reports := make([]*authv1.UsageReport, len(totals))
	for i, total := range totals {
		reports[i] = &authv1.UsageReport{Key: total.key, KeyId: total.keyID, Accepted: total.accepted, Used: true}
		// An unset cost means 1 each, and is less for the service to decode.
		if total.cost != uint64(total.accepted) {
			reports[i].Cost = &total.cost
		}
	}
	return reports
}
