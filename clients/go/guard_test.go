package strathonauth_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"connectrpc.com/connect"
	strathonauth "github.com/strathon/strathon-auth/clients/go"
	"github.com/strathon/strathon-auth/clients/go/strathontest"
	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
)

var keys = map[string]strathonauth.Identity{
	"stra_good":    {KeyID: "good", Scopes: []string{"*"}},
	"stra_expired": {KeyID: "expired", ExpiresAt: time.Unix(1, 0)},
}

var showCaller = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	if identity := strathonauth.IdentityFrom(r.Context()); identity != nil {
		fmt.Fprint(w, identity.KeyID)
	}
})

func serve(handler http.Handler, request *http.Request, key string) *httptest.ResponseRecorder {
	request.Header.Set("Authorization", "Bearer "+key)
	recorder := httptest.NewRecorder()
	handler.ServeHTTP(recorder, request)
	return recorder
}

func post(path string) *http.Request { return httptest.NewRequest("POST", path, nil) }

func TestOuterMiddlewareSeesTheRoute(t *testing.T) {
	guard, mux := strathonauth.Guard{Verifier: strathontest.NewVerifier(keys)}, http.NewServeMux()
	mux.Handle("POST /v1/{signal}/{rest...}", showCaller)
	request := post("/v1/traces/a/b")
	serve(guard.Handler(guard.Handler(mux)), request, "stra_good")
	got := fmt.Sprintln(request.Pattern, request.PathValue("signal"), request.PathValue("rest"))
	if got != "POST /v1/{signal}/{rest...} traces a/b\n" {
		t.Errorf("the outer request has %q", got)
	}
}

func TestSkipKeepsAnEarlierIdentity(t *testing.T) {
	first := strathonauth.Guard{Verifier: strathontest.NewVerifier(keys)}
	second := strathonauth.Guard{Verifier: strathontest.NewVerifier(nil), Skip: func(*http.Request) bool { return true }}
	if got := serve(first.Handler(second.Handler(showCaller)), post("/"), "stra_good").Body.String(); got != "good" {
		t.Errorf("got %q", got)
	}
}

func TestOTLPStatusBody(t *testing.T) {
	guard := strathonauth.Guard{Verifier: strathontest.NewVerifier(keys), RefusalBody: strathonauth.OTLPStatusBody}
	for given, want := range map[string]string{
		"application/x-protobuf":          "application/x-protobuf",
		"Application/X-Protobuf; a=b":     "application/x-protobuf",
		"application/json; charset=utf-8": "application/json",
		"":                                "application/json",
	} {
		request, unmarshal, body := post("/v1/traces"), proto.Unmarshal, &status.Status{}
		request.Header.Set("Content-Type", given)
		if want == "application/json" {
			unmarshal = protojson.Unmarshal
		}
		response := serve(guard.Handler(showCaller), request, "stra_expired")
		err := unmarshal(response.Body.Bytes(), body)
		if err != nil || response.Header().Get("Content-Type") != want || body.Code != 16 || body.Message != "Invalid API key" {
			t.Errorf("%q: %v, %v, %v", given, err, response.Header(), body)
		}
	}
}

func TestHelpers(t *testing.T) {
	for code, want := range map[connect.Code]string{connect.CodeResourceExhausted: "429 30", connect.CodeUnavailable: "503 1"} {
		verifier := strathontest.NewFailingVerifier(strathonauth.Failure{Code: code, RetryAfter: 30 * time.Second})
		response := serve(strathonauth.Guard{Verifier: verifier}.Handler(showCaller), post("/"), "stra_any")
		if got := fmt.Sprint(response.Code, " ", response.Header().Get("Retry-After")); got != want {
			t.Errorf("%s: got %s", code, got)
		}
	}
	request := strathontest.NewRequest("POST", "/", nil, strathonauth.Identity{KeyID: "given"})
	if got := serve(showCaller, request, "").Body.String(); got != "given" {
		t.Errorf("the handler saw %q", got)
	}
	guard := strathonauth.Guard{Verifier: strathontest.NewVerifier(keys)}
	if got := serve(guard.Handler(showCaller), request, "").Code; got != 401 {
		t.Errorf("a guard answered %d to an identity with no key", got)
	}
}

func TestTLSConfigIsCopied(t *testing.T) {
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.EnableHTTP2, server.Config.ErrorLog = true, log.New(io.Discard, "", 0)
	server.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
	server.StartTLS()
	defer server.Close()
	config := &tls.Config{RootCAs: x509.NewCertPool(), NextProtos: []string{"h2", "http/1.1"}}
	config.RootCAs.AddCert(server.Certificate())
	verifier, err := strathonauth.NewVerifier(strathonauth.Options{Endpoint: server.URL, TLS: config, Timeout: time.Minute, OnError: func(error) {}})
	if err != nil {
		t.Fatal(err)
	}
	defer verifier.Close()

	config.ServerName = "changed.invalid"
	_, err = verifier.Verify(context.Background(), "Bearer stra_any", strathonauth.Requirements{})
	if cause := errors.Unwrap(err); connect.CodeOf(cause) != connect.CodeUnimplemented {
		t.Errorf("the call should have reached the server's 404: %v", cause)
	}
	if !slices.Equal(config.NextProtos, []string{"h2", "http/1.1"}) {
		t.Errorf("the application's protocols became %q", config.NextProtos)
	}
}
