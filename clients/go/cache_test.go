package strathonauth

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"connectrpc.com/connect"
	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// Far from this machine's clock, which must not matter.
var databaseTime = time.Date(2001, 1, 1, 0, 0, 0, 0, time.UTC)

func at(ms int) instant { return instant(time.Duration(ms) * time.Millisecond) }

func idOf(n int) digest { return answerID(fmt.Sprint("stra_", n), netip.Addr{}, nil) }

// testCache is driven by hand, with times in milliseconds.
type testCache struct {
	*cache
	reply *authv1.RenewLeasesResponse
}

func newTestCache(capacity int) *testCache {
	c := &testCache{}
	c.cache = newCache(capacity, newRenewer(func(context.Context, []uint64) (*authv1.RenewLeasesResponse, error) {
		return c.reply, nil
	}))
	return c
}

func (c *testCache) accept(n int, stamp uint64, ms int, identity Identity) {
	c.store(idOf(n), verdict{identity: &identity, lease: maxLease, stamp: stamp}, at(ms), at(ms))
}

func (c *testCache) renewAt(ms int, leaseMs uint32, current ...uint64) {
	c.reply = &authv1.RenewLeasesResponse{Current: current, LeaseMs: leaseMs, Now: timestamppb.New(databaseTime)}
	c.renewer.renew(at(ms))
}

func (c *testCache) serves(n, ms int) bool {
	identity, _ := c.find(idOf(n), at(ms))
	return identity != nil
}

func (c *testCache) expectEnd(t *testing.T, n, ms int) {
	t.Helper()
	if before, after := c.serves(n, ms-1), c.serves(n, ms); !before || after {
		t.Errorf("key %d should end at %d ms: served just before %t, and then %t", n, ms, before, after)
	}
}

func TestRenewalArithmetic(t *testing.T) {
	for name, row := range map[string]struct {
		leaseMs   uint32
		expiresAt time.Time
		endMs     int
	}{
		"counts from the sending":      {300, time.Time{}, 1300},
		"is at most 500 ms":            {60_000, time.Time{}, 1500},
		"ends at the expiry":           {500, databaseTime.Add(120 * time.Millisecond), 1120},
		"allows for the age of a read": {300, databaseTime.Add(350 * time.Millisecond), 1150},
		"a long lease adds no time":    {900, databaseTime.Add(120 * time.Millisecond), 1120},
		"a far expiry cannot overflow": {300, time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC), 1300},
	} {
		t.Run(name, func(t *testing.T) {
			c := newTestCache(10)
			c.accept(1, 7, 0, Identity{ExpiresAt: row.expiresAt})
			c.expectEnd(t, 1, 500)
			c.renewAt(1000, row.leaseMs, 7)
			c.expectEnd(t, 1, row.endMs)
		})
	}
}

func TestWhatARenewalDoesNotCover(t *testing.T) {
	c := newTestCache(10)
	c.accept(1, 7, 0, Identity{})
	c.accept(2, 0, 0, Identity{})
	c.accept(3, 8, 0, Identity{})
	c.accept(4, 7, 0, Identity{ExpiresAt: databaseTime.Add(-time.Hour)})
	c.reply = &authv1.RenewLeasesResponse{Current: []uint64{7}, LeaseMs: 500}
	c.renewer.renew(at(900))
	if c.serves(1, 901) {
		t.Error("a reply with no clock covered a key")
	}
	c.renewAt(1000, 500, 0, 7)
	if got := fmt.Sprint(c.serves(1, 1001), c.serves(2, 1001), c.serves(3, 1001), c.serves(4, 1001)); got != "true false false false" {
		t.Errorf("current, unstamped, missing and expired: %s", got)
	}
	for ms, want := range map[int]bool{479_999: true, 600_000: false} {
		if c.renewAt(ms, 500, 7); c.serves(1, ms) != want {
			t.Errorf("at an age of %d ms, served should be %t", ms, want)
		}
	}
}

func TestStaleStamp(t *testing.T) {
	c := newTestCache(10)
	c.accept(1, 7, 0, Identity{})
	c.renewAt(500, 500)
	c.renewAt(600, 500, 7)
	c.expectEnd(t, 1, 1100)

	// Receiving the stamp again does not make it young.
	c.accept(2, 7, 650, Identity{})
	c.renewAt(700, 500)
	c.renewAt(1000, 500, 7)
	c.expectEnd(t, 1, 1100)
	c.sweepIfDue(at(10_000))
	if stamps, size := len(c.renewer.stamps), c.kept.size.Load(); stamps != 0 || size != 0 {
		t.Errorf("%d stamps and %d answers are left", stamps, size)
	}
}

func TestTooManyStamps(t *testing.T) {
	c := newTestCache(10_000)
	for n := 1; n <= maxStamps+1; n++ {
		c.accept(n, uint64(n), 0, Identity{})
	}
	c.renewAt(400, 500, maxStamps, maxStamps+1)
	c.expectEnd(t, maxStamps, 900)
	c.expectEnd(t, maxStamps+1, 500)
}

func TestRefreshAheadOnlyWithoutARenewal(t *testing.T) {
	c := newTestCache(10)
	c.accept(1, 7, 0, Identity{})
	c.accept(2, 8, 0, Identity{})
	c.renewAt(100, 500, 7)
	isDue := func(n, ms int) bool {
		_, due := c.find(idOf(n), at(ms))
		return due
	}
	if got := fmt.Sprint(isDue(1, 400), isDue(2, 300), isDue(2, 400), isDue(2, 401)); got != "false false true false" {
		t.Errorf("renewed, early, due and asked already: %s", got)
	}
}

func TestFullCacheInACircle(t *testing.T) {
	c := newTestCache(100)
	for lap := range 30 {
		ms, hits := lap*5000, 0
		c.renewAt(ms, 500, 7)
		c.sweepIfDue(at(ms))
		for n := range 300 {
			if c.serves(n, ms) {
				hits++
			} else {
				c.accept(n, 7, ms, Identity{})
			}
		}
		if kept, short := c.kept.size.Load(), c.short.size.Load(); (lap > 0 && hits != 100) || kept != 100 || short != 100 {
			t.Fatalf("lap %d: %d hits, %d kept, %d with a short lease", lap, hits, kept, short)
		}
		c.expectEnd(t, 150, ms+500)
	}

	// Keys that have gone quiet make room.
	c.serves(0, 200_000)
	c.sweepIfDue(at(210_000))
	if size := c.kept.size.Load(); size != 1 {
		t.Errorf("%d answers are left", size)
	}
}

func TestLargeAnswersCountForMore(t *testing.T) {
	c := newTestCache(10)
	for n := range 5 {
		c.accept(n, 7, 0, Identity{Metadata: map[string]string{"a": strings.Repeat("x", 3000)}})
	}
	c.accept(0, 7, 0, Identity{})
	if size := c.kept.size.Load(); size != 5 {
		t.Errorf("one small answer and one of 4 KiB count for %d", size)
	}
}

func TestWhichVerdictsRemoveAnAnswer(t *testing.T) {
	for name, outcome := range map[string]verdict{
		"refusal": {failure: &Failure{Code: connect.CodeUnauthenticated}},
		"limit":   {identity: &Identity{Limits: []*authv1.LimitState{{}}}},
		"outage":  {failure: AsFailure(errors.New("away"))},
	} {
		c := newTestCache(10)
		c.accept(1, 7, 0, Identity{})
		newLookups(nil, c.cache, 10).note(lookup{id: idOf(1)}, outcome, at(1), at(2))
		if served := c.serves(1, 3); served != (name == "outage") {
			t.Errorf("after a %s, served is %t", name, served)
		}
	}
}

func TestAnswerIDsDiffer(t *testing.T) {
	ids := map[digest]bool{}
	for _, address := range []netip.Addr{{}, netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		for _, scopes := range [][]string{nil, {""}, {"a", "b"}, {"ab"}, {"a b"}} {
			ids[answerID("stra_", address, scopes)], ids[answerID("stra_a", address, scopes)] = true, true
		}
	}
	if len(ids) != 30 {
		t.Errorf("30 requests have %d ids", len(ids))
	}
}

func TestMemoryOfAFleet(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	c, before := newTestCache(defaultCacheEntries), heap()
	for n := range 100_000 {
		c.accept(n, uint64(1+n%1024), 0, Identity{
			KeyID: fmt.Sprintf("%036d", n), ProjectID: fmt.Sprintf("%036d", n%100), KeyPrefix: fmt.Sprintf("%012d", n),
			Name: fmt.Sprint("agent-", n), Scopes: []string{"traces:write"}, ProjectMetadata: map[string]string{"plan": "pro"},
		})
	}
	// The collector lets the heap grow to twice what is live.
	if used := heap() - before; used > 45<<20 || c.kept.size.Load() != 100_000 {
		t.Errorf("%d answers take %d MB", c.kept.size.Load(), used>>20)
	}
}

// These run on synctest's clock, so they take no time and the counts are exact.
func TestRenewalLoop(t *testing.T) {
	for name, row := range map[string]struct {
		leaseMs uint32
		err     error
		calls   int32
	}{
		"every half lease":   {400, nil, 75},
		"at most each 50 ms": {10, nil, 300},
		"after a failure":    {0, errors.New("away"), 60},
		"without the RPC":    {0, connect.NewError(connect.CodeUnimplemented, errors.New("old")), 3},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				// The bubble's clock starts in the year 2000, and has to be brought past clockStart.
				time.Sleep(time.Until(clockStart) + time.Hour)
				var calls atomic.Int32
				r := newRenewer(func(_ context.Context, stamps []uint64) (*authv1.RenewLeasesResponse, error) {
					calls.Add(1)
					return &authv1.RenewLeasesResponse{Current: stamps, LeaseMs: row.leaseMs, Now: timestamppb.Now()}, row.err
				})
				r.hold(7, monotonicNow())
				for _, want := range []int32{row.calls, row.calls, 0} {
					if want == 0 {
						r.stop()
					}
					r.noteRequest(monotonicNow())
					time.Sleep(time.Minute)
					if got := calls.Swap(0); got != want {
						t.Errorf("%d calls after one request, and not %d", got, want)
					}
				}
			})
		})
	}
}
