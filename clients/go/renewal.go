package strathonauth

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"
	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
)

const (
	maxStamps = 2048
	// How long renewals go on after the last request. It is longer than the pause between an exporter's requests.
	keepRenewing = 15 * time.Second

	minRenewalPause    = 50 * time.Millisecond
	pauseAfterFailure  = 250 * time.Millisecond
	pauseIfUnsupported = 5 * time.Second
)

// renewal is one reply of RenewLeases: a full lease that began at start, when the database's clock read databaseTime.
type renewal struct {
	start        instant
	databaseTime time.Time
}

// stamp is shared by all the answers that came with its value. The service changes the value whenever one of them may
// have changed.
type stamp struct {
	receivedAt  instant
	renewal     atomic.Pointer[renewal]
	isForgotten atomic.Bool
}

// covers says whether the stamp's latest renewal still vouches for a key. expiresAt is zero if the key never expires.
func (s *stamp) covers(expiresAt time.Time, now instant) bool {
	latest := s.renewal.Load()
	if latest == nil {
		return false
	}
	age := now.since(latest.start)
	return age < maxLease && (expiresAt.IsZero() || age < expiresAt.Sub(latest.databaseTime))
}

// renewer renews every stamp that it holds with one call, a few times a second, for as long as requests come.
type renewer struct {
	call func(context.Context, []uint64) (*authv1.RenewLeasesResponse, error)
	ctx  context.Context
	stop context.CancelFunc

	requestedAt  coarseInstant
	hasHeldStamp atomic.Bool
	isRunning    atomic.Bool

	mu     sync.Mutex
	stamps map[uint64]*stamp
}

func newRenewer(call func(context.Context, []uint64) (*authv1.RenewLeasesResponse, error)) *renewer {
	ctx, stop := context.WithCancel(context.Background())
	return &renewer{call: call, ctx: ctx, stop: stop, stamps: map[uint64]*stamp{}}
}

// hold gives nil for 0, which is never renewed, and when there is no room.
func (r *renewer) hold(value uint64, now instant) *stamp {
	r.mu.Lock()
	defer r.mu.Unlock()
	if value != 0 && r.stamps[value] == nil && len(r.stamps) < maxStamps {
		r.stamps[value] = &stamp{receivedAt: now}
		r.hasHeldStamp.Store(true)
	}
	return r.stamps[value]
}

// noteRequest keeps the renewals coming.
func (r *renewer) noteRequest(now instant) {
	r.requestedAt.advance(now)
	if r.hasHeldStamp.Load() && !r.isRunning.Load() && r.isRunning.CompareAndSwap(false, true) {
		go r.run()
	}
}

func (r *renewer) run() {
	for now := monotonicNow(); now.since(r.requestedAt.load()) < keepRenewing; now = monotonicNow() {
		if r.ctx.Err() != nil {
			// isRunning stays set, so nothing starts the loop again.
			return
		}
		select {
		case <-time.After(r.renew(now)):
		case <-r.ctx.Done():
		}
	}
	r.isRunning.Store(false)
}

// renew makes one call, and gives the pause before the next. A failure is not reported: requests are then verified one
// by one, and report their own.
func (r *renewer) renew(sentAt instant) time.Duration {
	r.mu.Lock()
	sent := maps.Clone(r.stamps)
	r.mu.Unlock()
	if len(sent) == 0 {
		return minRenewalPause
	}
	reply, err := r.call(r.ctx, slices.Collect(maps.Keys(sent)))
	if connect.CodeOf(err) == connect.CodeUnimplemented {
		return pauseIfUnsupported
	}
	if err != nil || reply.Now == nil {
		return pauseAfterFailure
	}

	lease := min(time.Duration(reply.LeaseMs)*time.Millisecond, maxLease)
	latest := &renewal{start: sentAt.add(lease - maxLease), databaseTime: reply.Now.AsTime()}
	for _, value := range reply.Current {
		if current := sent[value]; current != nil {
			current.renewal.Store(latest)
			delete(sent, value)
		}
	}
	r.forgetStale(sent, sentAt)
	return sentAt.add(max(minRenewalPause, lease/2)).since(monotonicNow())
}

// A replica's read can be a lease old, so a stamp younger than that may be missing only because it is new there.
func (r *renewer) forgetStale(missing map[uint64]*stamp, sentAt instant) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for value, held := range missing {
		if sentAt.since(held.receivedAt) > maxLease {
			held.isForgotten.Store(true)
			delete(r.stamps, value)
		}
	}
}
