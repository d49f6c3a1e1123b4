package strathontest

import (
	"context"
	"slices"
	"time"

	"connectrpc.com/connect"
	strathonauth "github.com/strathon/strathon-auth/clients/go"
	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
	"github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1/authv1connect"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// fakeService gives no lease and no stamp, so its verifier reuses nothing and has no work in the background.
type fakeService struct {
	authv1connect.UnimplementedApiKeyServiceHandler
	keys    map[string]strathonauth.Identity
	failure *strathonauth.Failure
}

func (s *fakeService) BatchVerifyKeys(_ context.Context, batch *connect.Request[authv1.BatchVerifyKeysRequest]) (*connect.Response[authv1.BatchVerifyKeysResponse], error) {
	response := &authv1.BatchVerifyKeysResponse{}
	for _, request := range batch.Msg.Requests {
		response.Results = append(response.Results, s.verify(request))
	}
	return connect.NewResponse(response), nil
}

func (s *fakeService) verify(request *authv1.VerifyKeyRequest) *authv1.VerifyKeyResult {
	if s.failure != nil {
		return refusal(*s.failure)
	}
	identity, isKnown := s.keys[request.Key]
	if !isKnown || (!identity.ExpiresAt.IsZero() && time.Until(identity.ExpiresAt) <= 0) {
		return refusal(strathonauth.Failure{Code: connect.CodeUnauthenticated, Message: "Invalid API key"})
	}
	for _, scope := range request.RequiredScopes {
		if !slices.Contains(identity.Scopes, scope) && !slices.Contains(identity.Scopes, "*") {
			return refusal(strathonauth.Failure{Code: connect.CodePermissionDenied, Message: "missing required scope: " + scope})
		}
	}
	found := &authv1.VerifyKeyResponse{
		KeyId: identity.KeyID, ProjectId: identity.ProjectID, ProjectSlug: identity.ProjectSlug, KeyPrefix: identity.KeyPrefix,
		Name: identity.Name, Scopes: identity.Scopes, Metadata: identity.Metadata, ProjectMetadata: identity.ProjectMetadata,
		Limits: identity.Limits,
	}
	if !identity.ExpiresAt.IsZero() {
		found.ExpiresAt = timestamppb.New(identity.ExpiresAt)
	}
	return &authv1.VerifyKeyResult{Result: &authv1.VerifyKeyResult_Identity{Identity: found}}
}

func refusal(failure strathonauth.Failure) *authv1.VerifyKeyResult {
	refused := &authv1.Refusal{
		Code: failure.Code.String(), Message: failure.Message, Limits: failure.Limits,
		RetryAfterSeconds: new(uint32(failure.RetryAfter.Seconds())),
	}
	return &authv1.VerifyKeyResult{Result: &authv1.VerifyKeyResult_Refusal{Refusal: refused}}
}
