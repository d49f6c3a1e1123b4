package strathonauth

import (
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Guard says what requests must bring. All the middleware is built on it.
type Guard struct {
	Verifier *Verifier
	// Scopes must all be held.
	Scopes []string
	// TrustedProxies are those whose X-Forwarded-For counts.
	TrustedProxies []netip.Prefix
}

type identityKey struct{}

// IdentityFrom gives the identity behind a request that was let through, and nil for any other.
func IdentityFrom(ctx context.Context) *Identity {
	identity, _ := ctx.Value(identityKey{}).(*Identity)
	return identity
}

func parseAddress(peer string) netip.Addr {
	peer = strings.TrimSpace(peer)
	address, err := netip.ParseAddr(strings.Trim(peer, "[]"))
	if err != nil {
		withPort, _ := netip.ParseAddrPort(peer)
		address = withPort.Addr()
	}
	return address.Unmap()
}

// Each trusted proxy vouches for the X-Forwarded-For entry to its left. The rest could be anybody's invention.
func (g Guard) clientAddress(peer string, forwardedFor []string) netip.Addr {
	address := parseAddress(peer)
	joined := strings.Join(forwardedFor, ",")
	if joined == "" {
		return address
	}
	for _, hop := range slices.Backward(strings.Split(joined, ",")) {
		if !slices.ContainsFunc(g.TrustedProxies, func(proxies netip.Prefix) bool { return proxies.Contains(address) }) {
			break
		}
		address = parseAddress(hop)
	}
	return address
}

// Admit verifies one request, and adds its identity to the context. header gives every value of a header.
func (g Guard) Admit(ctx context.Context, header func(name string) []string, peer string, cost int64) (context.Context, error) {
	// Two that differ count as none: a proxy and a receiver could each believe another one.
	authorization := ""
	if distinct := slices.Compact(slices.Clone(header("Authorization"))); len(distinct) == 1 {
		authorization = distinct[0]
	}
	needs := Requirements{Scopes: g.Scopes, ClientIP: g.clientAddress(peer, header("X-Forwarded-For")), Cost: &cost}
	identity, err := g.Verifier.Verify(ctx, authorization, needs)
	if err != nil {
		return ctx, err
	}
	return context.WithValue(ctx, identityKey{}, identity), nil
}

// Handler is net/http middleware. It lets a request through at a cost of 1, or answers 401, 403, 429 or 503.
func (g Guard) Handler(next http.Handler) http.Handler {
	return g.HandlerWithCost(next, func(*http.Request) int64 { return 1 })
}

// HandlerWithCost is Handler for requests that differ in cost. A negative one is answered with 400.
func (g Guard) HandlerWithCost(next http.Handler, cost func(*http.Request) int64) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, err := g.Admit(r.Context(), r.Header.Values, r.RemoteAddr, cost(r))
		if err == nil {
			maps.Copy(w.Header(), IdentityFrom(ctx).Header())
			next.ServeHTTP(w, r.WithContext(ctx))
			return
		}
		failure := AsFailure(err)
		maps.Copy(w.Header(), failure.Header())
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(failure.HTTPStatus())
		// If the caller has gone, there is nobody to tell.
		_ = json.NewEncoder(w).Encode(map[string]string{"detail": failure.Message})
	})
}
