// A Go receiver's side of `npm run bench`: 64 goroutines verify the keys in a file in turn.
// Arguments: the endpoint, the seconds, "client" or "grpc" for one RPC each, and the file.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"
	"sync"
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

	duration := must(time.ParseDuration(os.Args[2] + "s"))
	times := make([][]float64, 64)
	startedAt := time.Now()
	var group sync.WaitGroup
	for n := range times {
		group.Go(func() {
			for i, sentAt := n, startedAt; sentAt.Sub(startedAt) < duration; i++ {
				verify(headers[i%len(headers)])
				now := time.Now()
				times[n], sentAt = append(times[n], now.Sub(sentAt).Seconds()*1000), now
			}
		})
	}
	group.Wait()
	took := time.Since(startedAt).Seconds()
	all := slices.Concat(times...)
	slices.Sort(all)
	fmt.Printf(`{"rate": %f, "p50": %f, "p99": %f}`, float64(len(all))/took, all[len(all)/2], all[len(all)*99/100])
}
