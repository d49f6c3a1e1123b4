package strathonauth

import (
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
)

const (
	maxLease     = 500 * time.Millisecond
	refreshAhead = 150 * time.Millisecond
)

type digest = [sha256.Size]byte

// An answer holds for the same key, address and scopes, from before its request was sent.
type leaseID struct {
	key     digest
	address string
	scopes  string
}

type lease struct {
	identity     *Identity
	scopes       []string
	until        time.Time
	isRefreshing bool
}

type question struct {
	ctx     context.Context
	id      leaseID
	request *authv1.VerifyKeyRequest
	answer  chan verdict
}

type leases struct {
	service  *service
	capacity int
	// Keys that were last seen under a limit travel apart, so that their draws hold up no other key.
	plain, apart batcher[question]

	mu      sync.Mutex
	held    map[leaseID]*lease
	limited map[digest]bool
}

func newLeases(service *service, capacity int) *leases {
	l := &leases{service: service, capacity: capacity, held: map[leaseID]*lease{}, limited: map[digest]bool{}}
	l.plain.send, l.apart.send = l.send, l.send
	return l
}

func idOf(key, address string, scopes []string) leaseID {
	return leaseID{sha256.Sum256([]byte(key)), address, strings.Join(scopes, " ")}
}

// find gives the identity while its lease runs, and says once that the next lease should be fetched.
func (l *leases) find(id leaseID, scopes []string) (identity *Identity, isDue bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	held := l.held[id]
	if held == nil || !slices.Equal(held.scopes, scopes) {
		return nil, false
	}
	left := time.Until(held.until)
	if left <= 0 {
		return nil, false
	}
	isDue = left < refreshAhead && !held.isRefreshing
	held.isRefreshing = held.isRefreshing || isDue
	return held.identity, isDue
}

// ask sends the request for itself, so the service counts it and spends for it.
func (l *leases) ask(ctx context.Context, id leaseID, request *authv1.VerifyKeyRequest) <-chan verdict {
	lane := &l.plain
	l.mu.Lock()
	if l.limited[id.key] {
		lane = &l.apart
	}
	l.mu.Unlock()
	answer := make(chan verdict, 1)
	if !lane.add(question{ctx, id, request, answer}) {
		answer <- verdict{failure: AsFailure(errors.New("too many verifications are waiting"))}
	}
	return answer
}

func (l *leases) send(questions []question) {
	questions = slices.DeleteFunc(questions, func(q question) bool { return q.ctx.Err() != nil })
	if len(questions) == 0 {
		return
	}
	requests := make([]*authv1.VerifyKeyRequest, len(questions))
	for i, q := range questions {
		requests[i] = q.request
	}
	sentAt := time.Now()
	results, err := l.service.verify(requests)
	for i, q := range questions {
		if err != nil {
			q.answer <- verdict{failure: AsFailure(err)}
			continue
		}
		outcome := toVerdict(results[i])
		l.note(q, outcome, sentAt)
		q.answer <- outcome
	}
}

func (l *leases) note(q question, outcome verdict, sentAt time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.held) >= l.capacity {
		clear(l.held)
	}
	if len(l.limited) >= l.capacity {
		clear(l.limited)
	}
	switch {
	case outcome.identity != nil && len(outcome.identity.Limits) == 0:
		delete(l.limited, q.id.key)
		until := sentAt.Add(min(outcome.lease, maxLease))
		l.held[q.id] = &lease{identity: outcome.identity, scopes: q.request.RequiredScopes, until: until}
	case outcome.identity != nil || len(outcome.failure.Limits) > 0:
		l.limited[q.id.key] = true
	}
}
