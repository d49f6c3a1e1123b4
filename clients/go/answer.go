package strathonauth

import (
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"sync/atomic"
	"time"
)

const (
	maxLease     = 500 * time.Millisecond
	refreshAhead = 150 * time.Millisecond
)

type digest = [sha256.Size]byte

// answerID is the digest of a key, an address and a list of scopes. An answer holds only for the same three.
func answerID(key string, address netip.Addr, scopes []string) digest {
	// Each part follows its length, so no two requests give the same bytes.
	bytes := append(make([]byte, 0, 256), byte(address.BitLen()))
	bytes = append(bytes, address.AsSlice()...)
	bytes = append(binary.AppendUvarint(bytes, uint64(len(key))), key...)
	for _, scope := range scopes {
		bytes = append(binary.AppendUvarint(bytes, uint64(len(scope))), scope...)
	}
	return sha256.Sum256(bytes)
}

// answer is a verification that succeeded. It may be reused while its own lease runs, or while a renewal covers it.
type answer struct {
	identity *Identity
	leaseEnd instant
	// stamp is nil if the answer has only its own lease. From maxAgeAt on, no renewal covers it.
	stamp    *stamp
	maxAgeAt instant
	usedAt   coarseInstant
	// size is how many entries it counts for.
	size         int32
	isRefreshing atomic.Bool
}

// use reports whether the answer may serve a request. isRefreshDue is true only once, when the next lease should be
// fetched.
func (a *answer) use(now instant) (isValid, isRefreshDue bool) {
	a.usedAt.advance(now)
	if a.stamp != nil && now < a.maxAgeAt && a.stamp.covers(a.identity.ExpiresAt, now) {
		return true, false
	}
	left := a.leaseEnd.since(now)
	return left > 0, left > 0 && left < refreshAhead && !a.isRefreshing.Load() && !a.isRefreshing.Swap(true)
}

// isSpent says that the answer's lease is over, and that no further renewal will cover it.
func (a *answer) isSpent(now instant) bool {
	return now >= a.leaseEnd && (a.stamp == nil || now >= a.maxAgeAt || a.stamp.isForgotten.Load())
}

// sizeOf is one for each started KiB of memory, roughly.
func sizeOf(identity *Identity) int32 {
	const fixedBytes, bytesPerString = 450, 24
	bytes := fixedBytes + len(identity.Name) + len(identity.ProjectSlug)
	for _, scope := range identity.Scopes {
		bytes += bytesPerString + len(scope)
	}
	for _, metadata := range []map[string]string{identity.Metadata, identity.ProjectMetadata} {
		for name, value := range metadata {
			bytes += 2*bytesPerString + len(name) + len(value)
		}
	}
	return int32(1 + bytes/1024)
}
