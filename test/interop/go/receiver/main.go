// Arguments: http, grpc or grpc-stream, and the port. test/interop/receivers.test.ts says what a receiver does.
package main

import (
	"cmp"
	"context"
	"log"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"strings"

	strathonauth "github.com/strathon/strathon-auth/clients/go"
	"github.com/strathon/strathon-auth/clients/go/strathongrpc"
	"github.com/strathon/strathon-auth/clients/go/strathontest"
	metricspb "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	tracepb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/emptypb"
)

const metricsExport = "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export"

func costIn(header string) int64 {
	cost, _ := strconv.ParseInt(cmp.Or(header, "1"), 10, 64)
	return cost
}

func shown(ctx context.Context) string {
	identity := strathonauth.IdentityFrom(ctx)
	if identity == nil {
		return "nobody"
	}
	return strings.TrimSpace(identity.ProjectSlug + " " + identity.KeyID + " " + identity.ProjectMetadata["plan"])
}

func showCaller(ctx context.Context) error {
	return grpc.SetHeader(ctx, metadata.Pairs("x-caller", shown(ctx)))
}

type traces struct {
	tracepb.UnimplementedTraceServiceServer
}

func (traces) Export(ctx context.Context, _ *tracepb.ExportTraceServiceRequest) (*tracepb.ExportTraceServiceResponse, error) {
	return &tracepb.ExportTraceServiceResponse{}, showCaller(ctx)
}

type metrics struct {
	metricspb.UnimplementedMetricsServiceServer
}

func (metrics) Export(ctx context.Context, _ *metricspb.ExportMetricsServiceRequest) (*metricspb.ExportMetricsServiceResponse, error) {
	return &metricspb.ExportMetricsServiceResponse{}, showCaller(ctx)
}

type health struct {
	grpc_health_v1.UnimplementedHealthServer
}

func (health) Check(ctx context.Context, _ *grpc_health_v1.HealthCheckRequest) (*grpc_health_v1.HealthCheckResponse, error) {
	return &grpc_health_v1.HealthCheckResponse{}, showCaller(ctx)
}

func anyStream(_ any, stream grpc.ServerStream) error {
	if err := showCaller(stream.Context()); err != nil {
		return err
	}
	return stream.SendMsg(&emptypb.Empty{})
}

func serveHTTP(listener net.Listener, first, second strathonauth.Guard) error {
	cost := func(name string) func(*http.Request) int64 {
		return func(r *http.Request) int64 { return costIn(r.Header.Get(name)) }
	}
	answer := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { w.Header().Set("x-caller", shown(r.Context())) })
	mux := http.NewServeMux()
	mux.Handle("/", answer)
	mux.Handle("POST /v1/metrics", second.HandlerWithCost(answer, cost("x-second-cost")))
	first.Skip = func(r *http.Request) bool { return r.Method == http.MethodGet && r.URL.Path == "/health" }
	return http.Serve(listener, first.HandlerWithCost(mux, cost("x-cost")))
}

func serveGRPC(listener net.Listener, first, second strathonauth.Guard, isUnary bool) error {
	cost := func(name string) func(context.Context, any) int64 {
		return func(ctx context.Context, _ any) int64 {
			return costIn(strings.Join(metadata.ValueFromIncomingContext(ctx, name), ""))
		}
	}
	isHealth := func(method string) bool { return method == grpc_health_v1.Health_Check_FullMethodName }
	isNotMetrics := func(method string) bool { return method != metricsExport }
	options := append(
		strathongrpc.Interceptors{Guard: first, Cost: cost("x-cost"), Skip: isHealth}.ServerOptions(),
		strathongrpc.Interceptors{Guard: second, Cost: cost("x-second-cost"), Skip: isNotMetrics}.ServerOptions()...,
	)
	server := grpc.NewServer(append(options, grpc.UnknownServiceHandler(anyStream))...)
	if isUnary {
		tracepb.RegisterTraceServiceServer(server, traces{})
		metricspb.RegisterMetricsServiceServer(server, metrics{})
		grpc_health_v1.RegisterHealthServer(server, health{})
	}
	return server.Serve(listener)
}

func newVerifier() (*strathonauth.Verifier, error) {
	if os.Getenv("FAKE_VERIFIER") != "1" {
		return strathonauth.NewVerifier(strathonauth.Options{})
	}
	return strathontest.NewVerifier(map[string]strathonauth.Identity{
		"stra_test_key_0001": {KeyID: "test-key", ProjectSlug: "acme", Scopes: []string{"traces:write"}},
	}), nil
}

func main() {
	verifier, err := newVerifier()
	if err != nil {
		log.Fatal(err)
	}
	proxies := []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
	first := strathonauth.Guard{Verifier: verifier, Scopes: []string{"traces:write"}, TrustedProxies: proxies}
	second := strathonauth.Guard{Verifier: verifier, Scopes: []string{"metrics:write"}, TrustedProxies: proxies}
	listener, err := net.Listen("tcp", "127.0.0.1:"+os.Args[2])
	if err != nil {
		log.Fatal(err)
	}
	if os.Args[1] == "http" {
		log.Fatal(serveHTTP(listener, first, second))
	}
	log.Fatal(serveGRPC(listener, first, second, os.Args[1] == "grpc"))
}
