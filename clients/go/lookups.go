package strathonauth

import (
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"sync"

	"connectrpc.com/connect"
	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
)

type lookup struct {
	ctx       context.Context
	id        digest
	keyDigest digest
	request   *authv1.VerifyKeyRequest
	result    chan verdict
}

// lookups asks the service in batches, and keeps the cache up to date with what it says.
type lookups struct {
	service *service
	cache   *cache
	// Keys known to have a limit go in separate batches, so that waiting for permits delays no other key.
	plain, apart batcher[lookup]

	mu         sync.Mutex
	limited    map[digest]bool
	maxLimited int
}

func newLookups(service *service, cache *cache, maxLimited int) *lookups {
	l := &lookups{service: service, cache: cache, limited: map[digest]bool{}, maxLimited: maxLimited}
	l.plain.send, l.apart.send = l.send, l.send
	return l
}

// ask sends this request without sharing another's answer, so the service counts it and spends its cost.
func (l *lookups) ask(ctx context.Context, id digest, request *authv1.VerifyKeyRequest) <-chan verdict {
	keyDigest, lane := sha256.Sum256([]byte(request.Key)), &l.plain
	l.mu.Lock()
	if l.limited[keyDigest] {
		lane = &l.apart
	}
	l.mu.Unlock()
	result := make(chan verdict, 1)
	if !lane.add(lookup{ctx, id, keyDigest, request, result}) {
		result <- verdict{failure: AsFailure(errors.New("too many verifications are waiting"))}
	}
	return result
}

func (l *lookups) send(batch []lookup) {
	batch = slices.DeleteFunc(batch, func(each lookup) bool { return each.ctx.Err() != nil })
	if len(batch) == 0 {
		return
	}
	requests := make([]*authv1.VerifyKeyRequest, len(batch))
	for i, each := range batch {
		requests[i] = each.request
	}
	sentAt := monotonicNow()
	results, err := l.service.verify(requests)
	now := monotonicNow()
	for i, each := range batch {
		if err != nil {
			each.result <- verdict{failure: AsFailure(err)}
			continue
		}
		outcome := toVerdict(results[i])
		l.note(each, outcome, sentAt, now)
		each.result <- outcome
	}
	// The first stamp may just have come.
	l.cache.renewer.noteRequest(now)
	l.cache.sweepIfDue(now)
}

func (l *lookups) note(asked lookup, outcome verdict, sentAt, now instant) {
	switch {
	case outcome.identity != nil && len(outcome.identity.Limits) == 0:
		l.setLimited(asked.keyDigest, false)
		l.cache.store(asked.id, outcome, sentAt, now)
	case outcome.identity != nil || len(outcome.failure.Limits) > 0:
		l.setLimited(asked.keyDigest, true)
		l.cache.remove(asked.id)
	case outcome.failure.Code != connect.CodeUnavailable:
		l.cache.remove(asked.id)
	}
}

func (l *lookups) setLimited(keyDigest digest, isLimited bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !isLimited {
		delete(l.limited, keyDigest)
		return
	}
	if len(l.limited) >= l.maxLimited {
		clear(l.limited)
	}
	l.limited[keyDigest] = true
}
