// Package strathontest lets you test a receiver with no service running.
package strathontest

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"

	strathonauth "github.com/strathon/strathon-auth/clients/go"
	"github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1/authv1connect"
	"github.com/strathon/strathon-auth/clients/go/internal/contextkey"
)

// NewVerifier knows only the given keys, which must start with "stra_". It refuses unknown keys, expired keys and
// missing scopes as the service would. It has no limits or allow-lists, opens no socket, and needs no Close.
func NewVerifier(keys map[string]strathonauth.Identity) *strathonauth.Verifier {
	service := &fakeService{keys: map[string]strathonauth.Identity{}}
	for key, identity := range keys {
		if !strings.HasPrefix(key, "stra_") {
			panic(`strathontest: every key must start with "stra_"`)
		}
		service.keys[key] = identity
	}
	return verifierOf(service)
}

// NewFailingVerifier answers every well-formed key with the failure, such as a limit that is exceeded or an outage.
func NewFailingVerifier(failure strathonauth.Failure) *strathonauth.Verifier {
	return verifierOf(&fakeService{failure: &failure})
}

// ContextWithIdentity returns a context like the one that a guard passes to its handler. Use it to call a handler
// directly. A guard still requires a key.
func ContextWithIdentity(ctx context.Context, identity strathonauth.Identity) context.Context {
	return context.WithValue(ctx, contextkey.Identity{}, &identity)
}

// NewRequest is httptest.NewRequest with the context of ContextWithIdentity.
func NewRequest(method, target string, body io.Reader, identity strathonauth.Identity) *http.Request {
	return httptest.NewRequestWithContext(ContextWithIdentity(context.Background(), identity), method, target, body)
}

func verifierOf(service *fakeService) *strathonauth.Verifier {
	_, handler := authv1connect.NewApiKeyServiceHandler(service)
	verifier, err := strathonauth.NewVerifier(strathonauth.Options{
		Endpoint: "http://strathontest.invalid", Transport: inMemory{handler}, OnError: func(error) {},
	})
	if err != nil {
		panic(err)
	}
	return verifier
}

type inMemory struct{ handler http.Handler }

func (m inMemory) RoundTrip(request *http.Request) (*http.Response, error) {
	defer request.Body.Close()
	recorder := httptest.NewRecorder()
	m.handler.ServeHTTP(recorder, request)
	return recorder.Result(), nil
}
