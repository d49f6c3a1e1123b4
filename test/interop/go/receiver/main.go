// Arguments: http, grpc or grpc-stream, and the port.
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
	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
)

func costIn(header string) int64 {
	cost, _ := strconv.ParseInt(cmp.Or(header, "1"), 10, 64)
	return cost
}

func shown(ctx context.Context) string {
	identity := strathonauth.IdentityFrom(ctx)
	return strings.TrimSpace(identity.ProjectSlug + " " + identity.KeyID + " " + identity.ProjectMetadata["plan"])
}

type traces struct {
	collector.UnimplementedTraceServiceServer
}

func (traces) Export(ctx context.Context, _ *collector.ExportTraceServiceRequest) (*collector.ExportTraceServiceResponse, error) {
	return &collector.ExportTraceServiceResponse{}, grpc.SetHeader(ctx, metadata.Pairs("x-caller", shown(ctx)))
}

func anyStream(_ any, stream grpc.ServerStream) error {
	response, _ := traces{}.Export(stream.Context(), nil)
	return stream.SendMsg(response)
}

func main() {
	verifier, err := strathonauth.NewVerifier(strathonauth.Options{})
	if err != nil {
		log.Fatal(err)
	}
	proxies := []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
	guard := strathonauth.Guard{Verifier: verifier, Scopes: []string{"traces:write"}, TrustedProxies: proxies}
	listener, err := net.Listen("tcp", "127.0.0.1:"+os.Args[2])
	if err != nil {
		log.Fatal(err)
	}
	if os.Args[1] == "http" {
		answer := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { w.Header().Set("x-caller", shown(r.Context())) })
		log.Fatal(http.Serve(listener, guard.HandlerWithCost(answer, func(r *http.Request) int64 { return costIn(r.Header.Get("x-cost")) })))
	}
	cost := func(ctx context.Context, _ any) int64 {
		return costIn(strings.Join(metadata.ValueFromIncomingContext(ctx, "x-cost"), ""))
	}
	options := strathongrpc.Interceptors{Guard: guard, Cost: cost}.ServerOptions()
	server := grpc.NewServer(append(options, grpc.UnknownServiceHandler(anyStream))...)
	if os.Args[1] == "grpc" {
		collector.RegisterTraceServiceServer(server, traces{})
	}
	log.Fatal(server.Serve(listener))
}
