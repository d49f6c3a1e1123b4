// A Go receiver's side of `npm run bench`: 64 goroutines verify the keys in a file in turn.
// Arguments: the endpoint, the seconds, "client" or "grpc" for one RPC each, and the file.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	strathonauth "github.com/strathon/strathon-auth/clients/go"
	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	ctx, scopes := context.Background(), []string{"traces:write"}
	verifier := must(strathonauth.NewVerifier(strathonauth.Options{Endpoint: os.Args[1]}))
	verify := func(header string) { must(verifier.Verify(ctx, header, strathonauth.Requirements{Scopes: scopes})) }
	if os.Args[3] == "grpc" {
		address := strings.TrimPrefix(os.Args[1], "http://")
		connection := must(grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials())))
		verify = func(header string) {
			request := &authv1.VerifyKeyRequest{Authorization: header, RequiredScopes: scopes}
			must(0, connection.Invoke(ctx, "/strathon.auth.v1.ApiKeyService/VerifyKey", request, &authv1.VerifyKeyResponse{}))
		}
	}
	headers := strings.Fields(string(must(os.ReadFile(os.Args[4]))))
	for i, key := range headers {
		headers[i] = "Bearer " + key
	}

	var total atomic.Int64
	// Gives the milliseconds that each request took.
	measure := func(goesOn func(elapsed time.Duration) bool) []float64 {
		times := make([][]float64, 64)
		startedAt := time.Now()
		var group sync.WaitGroup
		for n := range times {
			group.Go(func() {
				for sentAt := startedAt; goesOn(sentAt.Sub(startedAt)); {
					verify(headers[int(total.Add(1))%len(headers)])
					// A real receiver's goroutines block between requests, which lets the client's own run.
					runtime.Gosched()
					now := time.Now()
					times[n], sentAt = append(times[n], now.Sub(sentAt).Seconds()*1000), now
				}
			})
		}
		group.Wait()
		return slices.Concat(times...)
	}

	emptyBytes := heapBytes()
	if os.Args[3] == "client" {
		// The client meets every key twice, so that it holds both its answer and a usage report for it.
		measure(func(time.Duration) bool { return int(total.Load()) < 2*len(headers) })
	}
	megabytes := (heapBytes() - emptyBytes) / 1e6
	duration := must(time.ParseDuration(os.Args[2] + "s"))
	startedAt := time.Now()
	times := measure(func(elapsed time.Duration) bool { return elapsed < duration })
	rate := float64(len(times)) / time.Since(startedAt).Seconds()
	verifier.Close()
	slices.Sort(times)
	fmt.Printf(`{"rate": %f, "p50": %f, "p99": %f, "total": %d, "megabytes": %f}`,
		rate, times[len(times)/2], times[len(times)*99/100], total.Load(), megabytes)
}

func heapBytes() float64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
