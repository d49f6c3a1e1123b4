package strathonauthextension

import (
	"context"
	"net/http"

	strathonauth "github.com/strathon/strathon-auth/clients/go"
	"github.com/strathon/strathon-auth/clients/go/strathongrpc"
	"go.opentelemetry.io/collector/client"
	"go.opentelemetry.io/collector/component"
	"go.opentelemetry.io/collector/extension"
	"go.opentelemetry.io/collector/extension/extensionmiddleware"
	"go.uber.org/zap"
	"google.golang.org/grpc"
)

// NewFactory is what the Collector's builder calls.
func NewFactory() extension.Factory {
	defaults := func() component.Config { return &Config{} }
	return extension.NewFactory(component.MustNewType("strathon_auth"), defaults, create, component.StabilityLevelBeta)
}

// It is middleware, not an authenticator: over HTTP that hook turns every error into 401, on which exporters drop
// their data.
type middleware struct {
	component.StartFunc
	guard strathonauth.Guard
}

var (
	_ extensionmiddleware.HTTPServer = middleware{}
	_ extensionmiddleware.GRPCServer = middleware{}
)

func create(ctx context.Context, settings extension.Settings, given component.Config) (extension.Extension, error) {
	config := given.(*Config)
	proxies, err := config.proxies()
	if err != nil {
		return nil, err
	}
	tls, err := config.TLS.LoadTLSConfig(ctx)
	if err != nil {
		return nil, err
	}
	verifier, err := strathonauth.NewVerifier(strathonauth.Options{
		Endpoint: config.Endpoint, Timeout: config.Timeout, MaxCacheEntries: config.MaxCacheEntries, TLS: tls,
		OnError: strathonauth.WarnSparingly(func(reason string) {
			settings.Logger.Warn("cannot verify keys", zap.String("reason", reason))
		}),
	})
	if err != nil {
		return nil, err
	}
	return middleware{guard: strathonauth.Guard{
		Verifier: verifier, Scopes: config.Scopes, TrustedProxies: proxies, RefusalBody: strathonauth.OTLPStatusBody,
	}}, nil
}

func (m middleware) Shutdown(context.Context) error {
	m.guard.Verifier.Close()
	return nil
}

func (m middleware) GetHTTPHandler(context.Context) (extensionmiddleware.WrapHTTPHandlerFunc, error) {
	return func(_ context.Context, next http.Handler) (http.Handler, error) {
		return m.guard.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			enriched := r.WithContext(withClientInfo(r.Context()))
			next.ServeHTTP(w, enriched)
			// The Collector's own telemetry reads the route from the outer request.
			r.Pattern = enriched.Pattern
		})), nil
	}, nil
}

func (m middleware) GetGRPCServerOptions(context.Context) ([]grpc.ServerOption, error) {
	return strathongrpc.Interceptors{Guard: m.guard, Enrich: withClientInfo}.ServerOptions(), nil
}

func withClientInfo(ctx context.Context) context.Context {
	info := client.FromContext(ctx)
	info.Auth = authData{strathonauth.IdentityFrom(ctx)}
	return client.NewContext(ctx, info)
}

// authData is what a processor reads as `from_context: auth.project_id`.
type authData struct{ identity *strathonauth.Identity }

func (authData) GetAttributeNames() []string {
	return []string{"project_id", "project_slug", "key_id", "key_name", "scopes"}
}

func (a authData) GetAttribute(name string) any {
	switch name {
	case "project_id":
		return a.identity.ProjectID
	case "project_slug":
		return a.identity.ProjectSlug
	case "key_id":
		return a.identity.KeyID
	case "key_name":
		return a.identity.Name
	case "scopes":
		return a.identity.Scopes
	default:
		return nil
	}
}
