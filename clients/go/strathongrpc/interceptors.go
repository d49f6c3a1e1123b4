// Package strathongrpc guards a grpc-go server. A stream is checked once, when it opens.
package strathongrpc

import (
	"context"
	"net/http"

	strathonauth "github.com/strathon/strathon-auth/clients/go"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
)

// Interceptors let a call through, or fail it. A handler finds the caller with strathonauth.IdentityFrom.
type Interceptors struct {
	Guard strathonauth.Guard
	// Cost gives what a call spends from each limit. For a stream, request is nil. The default is 1.
	Cost func(ctx context.Context, request any) int64
	// Enrich may add to the context of a call that is let through.
	Enrich func(context.Context) context.Context
}

// ServerOptions installs both interceptors.
func (i Interceptors) ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{grpc.ChainUnaryInterceptor(i.Unary), grpc.ChainStreamInterceptor(i.Stream)}
}

// Unary is a grpc.UnaryServerInterceptor.
func (i Interceptors) Unary(ctx context.Context, request any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
	ctx, err := i.admit(ctx, request)
	if err != nil {
		return nil, err
	}
	return next(ctx, request)
}

type admittedStream struct {
	grpc.ServerStream
	ctx context.Context
}

func (s admittedStream) Context() context.Context { return s.ctx }

// Stream is a grpc.StreamServerInterceptor.
func (i Interceptors) Stream(server any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, next grpc.StreamHandler) error {
	ctx, err := i.admit(stream.Context(), nil)
	if err != nil {
		return err
	}
	return next(server, admittedStream{stream, ctx})
}

func toMetadata(header http.Header) metadata.MD {
	pairs := metadata.MD{}
	for name, values := range header {
		pairs.Set(name, values...)
	}
	return pairs
}

// Setting headers and trailers fails only for a call that has ended.
func (i Interceptors) admit(ctx context.Context, request any) (context.Context, error) {
	address, cost := "", int64(1)
	if caller, ok := peer.FromContext(ctx); ok {
		address = caller.Addr.String()
	}
	if i.Cost != nil {
		cost = i.Cost(ctx, request)
	}
	header := func(name string) []string { return metadata.ValueFromIncomingContext(ctx, name) }
	admitted, err := i.Guard.Admit(ctx, header, address, cost)
	if err != nil {
		failure := strathonauth.AsFailure(err)
		_ = grpc.SetTrailer(ctx, toMetadata(failure.Header()))
		return nil, toStatus(failure).Err()
	}
	_ = grpc.SetHeader(ctx, toMetadata(strathonauth.IdentityFrom(admitted).Header()))
	if i.Enrich != nil {
		admitted = i.Enrich(admitted)
	}
	return admitted, nil
}

// Without a RetryInfo, OTLP exporters drop their data on ResourceExhausted.
func toStatus(failure *strathonauth.Failure) *status.Status {
	plain := status.New(codes.Code(failure.Code), failure.Message)
	if plain.Code() != codes.ResourceExhausted || failure.RetryAfter == 0 {
		return plain
	}
	detailed, err := plain.WithDetails(&errdetails.RetryInfo{RetryDelay: durationpb.New(failure.RetryAfter)})
	if err != nil {
		return plain
	}
	return detailed
}
