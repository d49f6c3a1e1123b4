package strathonauth

import (
	"context"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/strathon/strathon-auth/clients/go/internal/contextkey"
)

// Guard holds the requirements that requests must meet. All the middleware is built on it.
type Guard struct {
	Verifier *Verifier
	// Scopes are the scopes that the key must have. It needs all of them.
	Scopes []string
	// TrustedProxies are the proxies whose X-Forwarded-For header is trusted.
	TrustedProxies []netip.Prefix
	// Skip lets an HTTP request through unchecked if it returns true. For gRPC, set strathongrpc.Interceptors.Skip.
	Skip func(*http.Request) bool
	// RefusalBody encodes the body of an HTTP refusal. The default is {"detail": message}. See OTLPStatusBody.
	RefusalBody func(*http.Request, *Failure) (contentType string, body []byte)
}

// IdentityFrom returns the caller's identity, or nil if no guard has accepted a key, as when the request was skipped.
func IdentityFrom(ctx context.Context) *Identity {
	identity, _ := ctx.Value(contextkey.Identity{}).(*Identity)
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

// Each trusted proxy vouches for the X-Forwarded-For entry to its left. Earlier entries could be forged.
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

// Admit verifies one request, and adds its identity to the context. header must return every value of the named header.
// If a guard of the same verifier has already charged this context, only the part of cost above that charge is spent.
func (g Guard) Admit(ctx context.Context, header func(name string) []string, peer string, cost int64) (context.Context, error) {
	// Two different Authorization headers count as none, because a proxy and a receiver could each use a different one.
	authorization := ""
	if distinct := slices.Compact(slices.Clone(header("Authorization"))); len(distinct) == 1 {
		authorization = distinct[0]
	}
	needs := Requirements{Scopes: g.Scopes, ClientIP: g.clientAddress(peer, header("X-Forwarded-For")), Cost: &cost}
	charged, identity, err := g.Verifier.verifyChargingOnce(ctx, authorization, needs)
	if err != nil {
		return ctx, err
	}
	// After an upgrade to h2c, every request on the connection inherits this context, and must not inherit its charge.
	if !strings.Contains(strings.ToLower(strings.Join(header("Upgrade"), ",")), "h2c") {
		ctx = charged
	}
	return context.WithValue(ctx, contextkey.Identity{}, identity), nil
}
