package strathonauth

import (
	"maps"
	"slices"
	"sync"
	"time"

	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
)

// While the service is away, the counts of further keys are dropped.
const maxUnsent = 100_000

// reporter tells the service about the requests that it did not see. A count may be lost in a fault, but is never
// sent twice.
type reporter struct {
	service *service
	sending sync.Mutex
	mu      sync.Mutex
	unsent  map[string]*authv1.UsageReport
	timer   *time.Timer
}

func (r *reporter) add(key, keyID string, accepted uint32, cost uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.unsent == nil {
		r.unsent = map[string]*authv1.UsageReport{}
		r.timer = time.AfterFunc(time.Second, r.flush)
	}
	report := r.unsent[keyID]
	if report == nil {
		if len(r.unsent) >= maxUnsent {
			return
		}
		report = &authv1.UsageReport{Key: key, KeyId: keyID, Cost: new(uint64)}
		r.unsent[keyID] = report
	}
	report.Accepted += accepted
	*report.Cost = min(*report.Cost+cost, maxCost)
}

func (r *reporter) take() []*authv1.UsageReport {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.timer != nil {
		r.timer.Stop()
	}
	reports := slices.Collect(maps.Values(r.unsent))
	r.unsent = nil
	return reports
}

func (r *reporter) flush() {
	r.sending.Lock()
	defer r.sending.Unlock()
	waiting := r.take()
	for len(waiting) > 0 {
		size := min(len(waiting), maxBatch)
		// An error can also mean a service too old to have the RPC.
		err := r.service.report(waiting[:size])
		if !wasNotServed(err) {
			waiting = waiting[size:]
		}
		if err != nil {
			break
		}
	}
	for _, report := range waiting {
		r.add(report.Key, report.KeyId, report.Accepted, *report.Cost)
	}
}
