package strathonauth

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const (
	defaultCacheEntries = 200_000
	maxShortEntries     = 20_000
	maxSharedProjects   = 1000

	// A key is verified again at a random age in this range, so that a fleet's answers do not all expire at once.
	minKeepTime = 8 * time.Minute
	maxKeepTime = 10 * time.Minute
)

// cache holds answers by digest, and never a key.
type cache struct {
	renewer *renewer
	// kept has the answers that renewals can cover. short has those with no stamp, and those that kept has no room for.
	kept, short answerTable

	mu              sync.Mutex
	latestOfProject map[string]*Identity
}

func newCache(capacity int, renewer *renewer) *cache {
	return &cache{
		renewer:         renewer,
		kept:            answerTable{capacity: int64(capacity), sweepEvery: 10 * time.Second},
		short:           answerTable{capacity: int64(min(capacity, maxShortEntries)), sweepEvery: maxLease},
		latestOfProject: map[string]*Identity{},
	}
}

// find returns nil if no answer may be reused. isRefreshDue is true only once, when the next lease should be fetched.
func (c *cache) find(id digest, now instant) (identity *Identity, isRefreshDue bool) {
	held := c.kept.get(id)
	if held == nil {
		held = c.short.get(id)
	}
	if held == nil {
		return nil, false
	}
	isValid, isRefreshDue := held.use(now)
	if !isValid {
		return nil, false
	}
	return held.identity, isRefreshDue
}

// store caches an accepted verdict, whose identity must not be shared yet. Its lease starts when the request was sent.
func (c *cache) store(id digest, accepted verdict, sentAt, now instant) {
	c.shareFields(accepted.identity)
	next := &answer{
		identity: accepted.identity,
		leaseEnd: sentAt.add(min(accepted.lease, maxLease)),
		stamp:    c.renewer.hold(accepted.stamp, now),
		maxAgeAt: sentAt.add(minKeepTime + rand.N(maxKeepTime-minKeepTime)),
		size:     sizeOf(accepted.identity),
	}
	next.usedAt.advance(now)
	if next.stamp != nil && c.kept.put(id, next) {
		c.short.remove(id)
		return
	}
	next.stamp = nil
	c.short.put(id, next)
	c.kept.remove(id)
}

func (c *cache) remove(id digest) {
	c.kept.remove(id)
	c.short.remove(id)
}

func (c *cache) sweepIfDue(now instant) {
	c.kept.sweepIfDue(now)
	c.short.sweepIfDue(now)
}

// shareFields saves memory: the keys of a project mostly differ only in their ids and names.
func (c *cache) shareFields(identity *Identity) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if other := c.latestOfProject[identity.ProjectID]; other != nil {
		identity.ProjectID = other.ProjectID
		if identity.ProjectSlug == other.ProjectSlug {
			identity.ProjectSlug = other.ProjectSlug
		}
		if slices.Equal(identity.Scopes, other.Scopes) {
			identity.Scopes = other.Scopes
		}
		if maps.Equal(identity.Metadata, other.Metadata) {
			identity.Metadata = other.Metadata
		}
		if maps.Equal(identity.ProjectMetadata, other.ProjectMetadata) {
			identity.ProjectMetadata = other.ProjectMetadata
		}
	} else if len(c.latestOfProject) >= maxSharedProjects {
		clear(c.latestOfProject)
	}
	// With no spare capacity, a handler that appends to the shared list gets a copy.
	identity.Scopes = slices.Clip(identity.Scopes)
	c.latestOfProject[identity.ProjectID] = identity
}
