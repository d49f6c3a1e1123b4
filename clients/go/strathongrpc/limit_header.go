package strathongrpc

import (
	"context"
	"net/http"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
)

// limitHeader holds a call's RateLimit fields back until the call answers. grpc-go can add to a header but not replace
// it, and of several guards only the last one knows what remains.
type limitHeader struct {
	mu     sync.Mutex
	fields http.Header
}

type limitHeaderKey struct{}

// limitHeaderOf gives the one that all the guards of a call share.
func limitHeaderOf(ctx context.Context) (context.Context, *limitHeader) {
	if shared, ok := ctx.Value(limitHeaderKey{}).(*limitHeader); ok {
		return ctx, shared
	}
	fresh := &limitHeader{}
	return context.WithValue(ctx, limitHeaderKey{}, fresh), fresh
}

// swap gives the fields that were held before.
func (h *limitHeader) swap(fields http.Header) http.Header {
	h.mu.Lock()
	defer h.mu.Unlock()
	fields, h.fields = h.fields, fields
	return fields
}

// flush uses the trailer if the handler has called grpc.SendHeader itself.
func (h *limitHeader) flush(ctx context.Context) {
	if fields := h.swap(nil); fields != nil && grpc.SetHeader(ctx, toMetadata(fields)) != nil {
		_ = grpc.SetTrailer(ctx, toMetadata(fields))
	}
}

func toMetadata(header http.Header) metadata.MD {
	pairs := metadata.MD{}
	for name, values := range header {
		pairs.Set(name, values...)
	}
	return pairs
}
