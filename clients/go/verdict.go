package strathonauth

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"connectrpc.com/connect"
	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
)

// Identity describes a verified key and its project. Do not modify it: requests share the value, and keys share its
// slices and maps.
type Identity struct {
	KeyID       string
	ProjectID   string
	ProjectSlug string
	KeyPrefix   string
	Name        string
	Scopes      []string
	Metadata    map[string]string
	// ProjectMetadata is empty if the service is older than 0.3.0.
	ProjectMetadata map[string]string
	// ExpiresAt is zero if the key never expires.
	ExpiresAt time.Time
	// Limits has the state of the key's limits, and its project's, after this request.
	Limits []*authv1.LimitState
}

// Header has the RateLimit fields for the response. It is nil if the key is under no limit.
func (i *Identity) Header() http.Header {
	if len(i.Limits) == 0 {
		return nil
	}
	return limitHeader(i.Limits)
}

// Failure is a refusal or an outage. Its message is safe to show to the caller. An outage wraps its reason.
type Failure struct {
	// Code is one of unauthenticated, permission denied, resource exhausted, invalid argument and unavailable.
	Code    connect.Code
	Message string
	// RetryAfter is zero if waiting cannot help.
	RetryAfter time.Duration
	Limits     []*authv1.LimitState
	cause      error
}

func (f *Failure) Error() string { return f.Message }
func (f *Failure) Unwrap() error { return f.cause }

// HTTPStatus is the status to answer with.
func (f *Failure) HTTPStatus() int {
	switch f.Code {
	case connect.CodeInvalidArgument:
		return http.StatusBadRequest
	case connect.CodeUnauthenticated:
		return http.StatusUnauthorized
	case connect.CodePermissionDenied:
		return http.StatusForbidden
	case connect.CodeResourceExhausted:
		return http.StatusTooManyRequests
	default:
		return http.StatusServiceUnavailable
	}
}

// Header returns the headers to send with the status, over any protocol.
func (f *Failure) Header() http.Header {
	header := limitHeader(f.Limits)
	if f.RetryAfter > 0 {
		header.Set("Retry-After", strconv.Itoa(int(f.RetryAfter.Seconds())))
	}
	if f.Code == connect.CodeUnauthenticated {
		header.Set("WWW-Authenticate", "Bearer")
	}
	return header
}

// AsFailure returns the Failure in err. Any other error is treated as an outage.
func AsFailure(err error) *Failure {
	if failure, ok := errors.AsType[*Failure](err); ok {
		return failure
	}
	const message = "Service temporarily unavailable, try again"
	return &Failure{Code: connect.CodeUnavailable, Message: message, RetryAfter: time.Second, cause: err}
}

func limitHeader(limits []*authv1.LimitState) http.Header {
	// An integer in a structured header has at most 15 digits.
	const most = 999_999_999_999_999
	var policies, states, separator string
	for _, limit := range limits {
		name := limit.Per
		if limit.Project {
			name = "project-" + name
		}
		policies += fmt.Sprintf("%s%q;q=%d", separator, name, min(limit.Amount, most))
		states += fmt.Sprintf("%s%q;r=%d", separator, name, min(limit.Remaining, most))
		if limit.WindowSeconds != nil {
			policies += fmt.Sprintf(";w=%d", limit.GetWindowSeconds())
			states += fmt.Sprintf(";t=%d", limit.GetResetSeconds())
		}
		separator = ", "
	}
	if len(limits) == 0 {
		return http.Header{}
	}
	return http.Header{"Ratelimit-Policy": {policies}, "Ratelimit": {states}}
}

// verdict has an identity or a failure.
type verdict struct {
	identity *Identity
	lease    time.Duration
	stamp    uint64
	failure  *Failure
}

var verdictCodes = map[string]connect.Code{
	"unauthenticated":    connect.CodeUnauthenticated,
	"permission_denied":  connect.CodePermissionDenied,
	"resource_exhausted": connect.CodeResourceExhausted,
}

func toVerdict(result *authv1.VerifyKeyResult) verdict {
	if found := result.GetIdentity(); found != nil {
		identity := &Identity{
			KeyID: found.KeyId, ProjectID: found.ProjectId, ProjectSlug: found.ProjectSlug, KeyPrefix: found.KeyPrefix,
			Name: found.Name, Scopes: found.Scopes, Metadata: found.Metadata, Limits: found.Limits,
			ProjectMetadata: found.ProjectMetadata,
		}
		if found.ExpiresAt != nil {
			identity.ExpiresAt = found.ExpiresAt.AsTime()
		}
		return verdict{identity: identity, lease: time.Duration(found.LeaseMs) * time.Millisecond, stamp: found.Stamp}
	}
	refusal := result.GetRefusal()
	code, ok := verdictCodes[refusal.GetCode()]
	if !ok {
		return verdict{failure: AsFailure(fmt.Errorf("no verdict: %q", refusal.GetMessage()))}
	}
	retryAfter := time.Duration(refusal.GetRetryAfterSeconds()) * time.Second
	return verdict{failure: &Failure{Code: code, Message: refusal.Message, RetryAfter: retryAfter, Limits: refusal.Limits}}
}
