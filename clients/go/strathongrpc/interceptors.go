// Package strathongrpc guards a grpc-go server. A stream is checked once, when it opens.
package strathongrpc

import (
	"context"

	strathonauth "github.com/strathon/strathon-auth/clients/go"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
)

// Interceptors verify the key of each call. A handler gets the caller's identity from strathonauth.IdentityFrom.
type Interceptors struct {
	Guard strathonauth.Guard
	// Cost gives what a call spends from each limit. For a stream, request is nil. The default is 1.
	Cost func(ctx context.Context, request any) int64
	// Enrich may add to the context of a call whose key is accepted.
	Enrich func(context.Context) context.Context
	// Skip gets a name such as "/grpc.health.v1.Health/Check". If it returns true, the call goes through unchecked.
	Skip func(fullMethod string) bool
}

// ServerOptions installs both interceptors.
func (i Interceptors) ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{grpc.ChainUnaryInterceptor(i.Unary), grpc.ChainStreamInterceptor(i.Stream)}
}

// Unary is a grpc.UnaryServerInterceptor.
func (i Interceptors) Unary(ctx context.Context, request any, info *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
	if i.Skip != nil && i.Skip(info.FullMethod) {
		return next(ctx, request)
	}
	ctx, limits := limitHeaderOf(ctx)
	defer limits.flush(ctx)
	admitted, err := i.admit(ctx, request, limits)
	if err != nil {
		return nil, err
	}
	return next(admitted, request)
}

type admittedStream struct {
	grpc.ServerStream
	ctx    context.Context
	limits *limitHeader
}

func (s admittedStream) Context() context.Context { return s.ctx }

func (s admittedStream) SendHeader(header metadata.MD) error {
	s.limits.flush(s.ctx)
	return s.ServerStream.SendHeader(header)
}

func (s admittedStream) SendMsg(message any) error {
	s.limits.flush(s.ctx)
	return s.ServerStream.SendMsg(message)
}

// Stream is a grpc.StreamServerInterceptor.
func (i Interceptors) Stream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, next grpc.StreamHandler) error {
	if i.Skip != nil && i.Skip(info.FullMethod) {
		return next(server, stream)
	}
	ctx, limits := limitHeaderOf(stream.Context())
	defer limits.flush(ctx)
	admitted, err := i.admit(ctx, nil, limits)
	if err != nil {
		return err
	}
	return next(server, admittedStream{stream, admitted, limits})
}

func (i Interceptors) admit(ctx context.Context, request any, limits *limitHeader) (context.Context, error) {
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
		if len(failure.Limits) > 0 {
			// The refusal's fields take the place of an earlier guard's.
			limits.swap(nil)
		}
		return nil, refuse(ctx, failure)
	}
	if fields := strathonauth.IdentityFrom(admitted).Header(); fields != nil {
		limits.swap(fields)
	}
	if i.Enrich != nil {
		admitted = i.Enrich(admitted)
	}
	return admitted, nil
}

// Without a RetryInfo, OTLP exporters drop their data on ResourceExhausted. Most read it from the status, and Python's
// from a trailer of its own.
func refuse(ctx context.Context, failure *strathonauth.Failure) error {
	refusal, trailer := status.New(codes.Code(failure.Code), failure.Message), toMetadata(failure.Header())
	if refusal.Code() == codes.ResourceExhausted && failure.RetryAfter > 0 {
		retry := &errdetails.RetryInfo{RetryDelay: durationpb.New(failure.RetryAfter)}
		if detailed, err := refusal.WithDetails(retry); err == nil {
			refusal = detailed
		}
		if encoded, err := proto.Marshal(retry); err == nil {
			trailer.Set("google.rpc.retryinfo-bin", string(encoded))
		}
	}
	// It fails only for a call that has ended.
	_ = grpc.SetTrailer(ctx, trailer)
	return refusal.Err()
}
