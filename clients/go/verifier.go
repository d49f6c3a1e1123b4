// Package strathonauth verifies API keys with strathon-auth. It caches answers, but never accepts a key after its
// revocation has completed.
package strathonauth

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"connectrpc.com/connect"
	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
)

const maxCost = 1<<53 - 1

var (
	endpointShape = regexp.MustCompile(`^https?://[^?#@\s]+$`)
	keyInText     = regexp.MustCompile(`stra_[\w-]+`)
)

// Options configure a Verifier. Every field is optional.
type Options struct {
	// Endpoint defaults to STRATHON_ENDPOINT, or http://localhost:4318.
	Endpoint string
	// Timeout is how long a verification may take before it fails as unavailable. Default 2 s.
	Timeout time.Duration
	// MaxCacheEntries is the maximum number of cached answers. A large answer counts as one entry for each KiB. Default
	// 200,000.
	MaxCacheEntries int
	// TLS is for a private CA or a client certificate. The verifier takes a copy.
	TLS *tls.Config
	// OnError gets the reason behind each 503. The default is a warning through slog, at most every 10 s.
	OnError func(error)
	// Transport replaces the verifier's own, which ignores HTTP_PROXY. It cannot be combined with TLS.
	Transport http.RoundTripper
}

// Requirements are what one request asks of a key.
type Requirements struct {
	// Scopes are the scopes that the key must have. It needs all of them.
	Scopes []string
	// ClientIP is your caller's address. Keys that have an allow-list are refused without it.
	ClientIP netip.Addr
	// Cost is what the request spends from each limit. Nil means 1.
	Cost *int64
}

// Verifier is safe for concurrent use. Make one and share it.
type Verifier struct {
	options  Options
	service  *service
	cache    *cache
	lookups  *lookups
	reporter *reporter
}

// NewVerifier connects on the first verification.
func NewVerifier(options Options) (*Verifier, error) {
	endpoint := cmp.Or(options.Endpoint, os.Getenv("STRATHON_ENDPOINT"), "http://localhost:4318")
	options.Endpoint = strings.TrimRight(strings.Trim(endpoint, "\"' \t\r"), "/")
	if !endpointShape.MatchString(options.Endpoint) {
		return nil, errors.New("endpoint: must be a URL such as http://localhost:4318, with no query")
	}
	if options.Transport != nil && options.TLS != nil {
		return nil, errors.New("TLS: has no effect with Transport, so set it on the transport")
	}
	options.Timeout = cmp.Or(options.Timeout, 2*time.Second)
	if options.OnError == nil {
		options.OnError = WarnSparingly(func(reason string) {
			slog.Warn("strathon-auth: cannot verify keys", "endpoint", options.Endpoint, "reason", reason)
		})
	}
	service := newService(options)
	capacity := cmp.Or(options.MaxCacheEntries, defaultCacheEntries)
	cache := newCache(capacity, newRenewer(service.renew))
	return &Verifier{
		options:  options,
		service:  service,
		cache:    cache,
		lookups:  newLookups(service, cache, capacity),
		reporter: &reporter{send: service.report, maxUnsent: int64(max(minUnsentKeys, capacity))},
	}, nil
}

// WarnSparingly returns an OnError function that calls warn at most every 10 s, with any key removed from the reason.
func WarnSparingly(warn func(reason string)) func(error) {
	var quietUntil atomic.Int64
	return func(err error) {
		now, until := time.Now().Unix(), quietUntil.Load()
		if now >= until && quietUntil.CompareAndSwap(until, now+10) {
			warn(keyInText.ReplaceAllString(err.Error(), "stra_..."))
		}
	}
}

// keyIn extracts the key. It rejects only input that would fail a whole batch, and leaves other checks to the service.
func keyIn(authorization string) (string, *Failure) {
	const scheme = len("Bearer")
	header := strings.TrimSpace(authorization)
	if len(header) <= scheme || !strings.EqualFold(header[:scheme], "Bearer") || !strings.Contains(" \t", header[scheme:scheme+1]) {
		return "", &Failure{Code: connect.CodeUnauthenticated, Message: "Missing or malformed Authorization header"}
	}
	key := strings.TrimSpace(header[scheme:])
	if !strings.HasPrefix(key, "stra_") || len(key) > 512 || !utf8.ValidString(key) {
		return "", &Failure{Code: connect.CodeUnauthenticated, Message: "Invalid API key"}
	}
	return key, nil
}

func checkCost(cost int64) *Failure {
	if cost >= 0 && cost <= maxCost {
		return nil
	}
	message := fmt.Sprintf("cost: must be a whole number from 0 to %d", uint64(maxCost))
	return &Failure{Code: connect.CodeInvalidArgument, Message: message}
}

// Verify checks the key in an Authorization header, which you pass unchanged, and returns the caller's identity. Its
// error is always a *Failure.
func (v *Verifier) Verify(ctx context.Context, authorization string, needs Requirements) (*Identity, error) {
	return v.verify(ctx, authorization, needs, true)
}

// A verification that is not counted spends nothing, and does not appear in usage.
func (v *Verifier) verify(ctx context.Context, authorization string, needs Requirements, isCounted bool) (*Identity, error) {
	key, failure := keyIn(authorization)
	if failure != nil {
		return nil, failure
	}
	cost := uint64(1)
	if needs.Cost != nil {
		if failure := checkCost(*needs.Cost); failure != nil {
			return nil, failure
		}
		cost = uint64(*needs.Cost)
	}
	address := needs.ClientIP.Unmap().WithZone("")
	request := func(isRefresh bool) *authv1.VerifyKeyRequest {
		asked := &authv1.VerifyKeyRequest{Key: key, RequiredScopes: slices.Clone(needs.Scopes), Cost: new(cost), Refresh: isRefresh}
		if address.IsValid() {
			asked.ClientIp = address.String()
		}
		return asked
	}

	id, now := answerID(key, address, needs.Scopes), monotonicNow()
	v.cache.renewer.noteRequest(now)
	if identity, isRefreshDue := v.cache.find(id, now); identity != nil {
		if isRefreshDue {
			v.lookups.ask(context.Background(), id, request(true))
		}
		if isCounted {
			v.reporter.add(usage{key, identity.KeyID, 1, cost})
		}
		return identity, nil
	}
	return v.ask(ctx, id, request(!isCounted))
}

func (v *Verifier) ask(ctx context.Context, id digest, request *authv1.VerifyKeyRequest) (*Identity, error) {
	waiting, cancel := context.WithTimeout(ctx, v.options.Timeout)
	defer cancel()
	var outcome verdict
	select {
	case outcome = <-v.lookups.ask(waiting, id, request):
	case <-waiting.Done():
		outcome.failure = AsFailure(waiting.Err())
	}
	if outcome.identity != nil {
		return outcome.identity, nil
	}
	if outcome.failure.Code == connect.CodeUnavailable && ctx.Err() == nil {
		v.options.OnError(outcome.failure.cause)
	}
	return nil, outcome.failure
}

// Close stops renewing leases, reports any unsent usage, and closes the connections. The process can exit without
// calling it.
func (v *Verifier) Close() {
	v.cache.renewer.stop()
	v.reporter.flush()
	v.reporter.take()
	v.service.client.CloseIdleConnections()
}
