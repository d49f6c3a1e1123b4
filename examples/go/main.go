// Creates, verifies, lists and revokes a key. Reads STRATHON_ENDPOINT and STRATHON_API_KEY.
package main

import (
	"cmp"
	"context"
	"fmt"
	"log"
	"net/http"
	"os"
	"time"

	"connectrpc.com/connect"
	authv1 "example/gen/strathon/auth/v1"
	"example/gen/strathon/auth/v1/authv1connect"
)

func asAdmin[T any](message *T) *connect.Request[T] {
	request := connect.NewRequest(message)
	request.Header().Set("Authorization", "Bearer "+os.Getenv("STRATHON_API_KEY"))
	return request
}

func must[T any](response *connect.Response[T], err error) *T {
	if err != nil {
		log.Fatal(err)
	}
	return response.Msg
}

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	endpoint := cmp.Or(os.Getenv("STRATHON_ENDPOINT"), "http://localhost:4318")
	keys := authv1connect.NewApiKeyServiceClient(http.DefaultClient, endpoint)

	created := must(keys.CreateKey(ctx, asAdmin(&authv1.CreateKeyRequest{Name: "from Go", Scopes: []string{"traces:write"}})))
	fmt.Println("created:", created.ApiKey.Name)
	fmt.Println("listed:", must(keys.ListKeys(ctx, asAdmin(&authv1.ListKeysRequest{}))).ApiKeys[0].Name)

	verify := func(scope string) (*connect.Response[authv1.VerifyKeyResponse], error) {
		return keys.VerifyKey(ctx, connect.NewRequest(&authv1.VerifyKeyRequest{Key: created.Key, RequiredScopes: []string{scope}}))
	}
	_, err := verify("audit:read")
	fmt.Println("wrong scope:", err)
	fmt.Println("verified:", must(verify("traces:write")).ProjectId)

	revocation := &authv1.RevokeKeyRequest{Id: created.ApiKey.Id}
	must(keys.RevokeKey(ctx, asAdmin(revocation)))
	_, err = verify("traces:write")
	fmt.Println("revoked:", err)
	_, err = keys.RevokeKey(ctx, asAdmin(revocation))
	fmt.Println("revoked again:", connect.CodeOf(err))
}
