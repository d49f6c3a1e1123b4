package strathonauth

import (
	"encoding/json"
	"maps"
	"mime"
	"net/http"
	"regexp"

	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
)

var patternWildcard = regexp.MustCompile(`\{([^{}.$]+)(?:\.\.\.)?\}`)

// Handler is net/http middleware. It lets a request through at a cost of 1, or answers 401, 403, 429 or 503.
func (g Guard) Handler(next http.Handler) http.Handler {
	return g.HandlerWithCost(next, func(*http.Request) int64 { return 1 })
}

// HandlerWithCost is Handler for requests that differ in cost. A negative one is answered with 400.
func (g Guard) HandlerWithCost(next http.Handler, cost func(*http.Request) int64) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if g.Skip != nil && g.Skip(r) {
			next.ServeHTTP(w, r)
			return
		}
		ctx, err := g.Admit(r.Context(), r.Header.Values, r.RemoteAddr, cost(r))
		if err != nil {
			g.refuse(w, r, AsFailure(err))
			return
		}
		maps.Copy(w.Header(), IdentityFrom(ctx).Header())
		admitted := r.WithContext(ctx)
		defer copyRoute(r, admitted)
		next.ServeHTTP(w, admitted)
	})
}

// A ServeMux notes the route on the request that it is given, which is the guard's copy. Outer middleware, such as
// one that labels metrics, looks for it on the original.
func copyRoute(original, routed *http.Request) {
	if original.Pattern == routed.Pattern {
		return
	}
	original.Pattern = routed.Pattern
	for _, match := range patternWildcard.FindAllStringSubmatch(routed.Pattern, -1) {
		original.SetPathValue(match[1], routed.PathValue(match[1]))
	}
}

func (g Guard) refuse(w http.ResponseWriter, r *http.Request, failure *Failure) {
	encode := g.RefusalBody
	if encode == nil {
		encode = detailBody
	}
	contentType, body := encode(r, failure)
	maps.Copy(w.Header(), failure.Header())
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(failure.HTTPStatus())
	// If the caller has gone, there is nobody to tell.
	_, _ = w.Write(body)
}

func detailBody(_ *http.Request, failure *Failure) (contentType string, body []byte) {
	// A map of strings always encodes.
	body, _ = json.Marshal(map[string]string{"detail": failure.Message})
	return "application/json", append(body, '\n')
}

// OTLPStatusBody is a Guard.RefusalBody for OTLP/HTTP, which requires a google.rpc.Status in the request's encoding.
func OTLPStatusBody(r *http.Request, failure *Failure) (contentType string, body []byte) {
	contentType, marshal := "application/json", protojson.Marshal
	if given, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); given == "application/x-protobuf" {
		contentType, marshal = given, proto.Marshal
	}
	// Only invalid UTF-8 fails, and a failure's message is ours or has come through protobuf.
	body, _ = marshal(&status.Status{Code: int32(failure.Code), Message: failure.Message})
	return contentType, body
}
