package strathonauth

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"slices"
	"time"

	"connectrpc.com/connect"
	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
	"github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1/authv1connect"
)

const maxBatch = 500

// service calls the RPCs over HTTP/1.1, where a call that times out takes its dead connection with it.
type service struct {
	client  *http.Client
	keys    authv1connect.ApiKeyServiceClient
	usage   authv1connect.UsageServiceClient
	timeout time.Duration
}

// copyTLS protects the application's config, because net/http writes its protocols into the one that it is given.
func copyTLS(given *tls.Config) *tls.Config {
	if given == nil {
		return nil
	}
	config := given.Clone()
	config.NextProtos = []string{"http/1.1"}
	config.Certificates = slices.Clone(given.Certificates)
	if given.RootCAs != nil {
		config.RootCAs = given.RootCAs.Clone()
	}
	return config
}

// The transport ignores proxy variables, because a proxy meant for internet traffic must not see keys.
func newTransport(config *tls.Config) *http.Transport {
	transport := &http.Transport{
		TLSClientConfig: copyTLS(config), Protocols: new(http.Protocols), MaxIdleConnsPerHost: 10, IdleConnTimeout: time.Minute,
	}
	transport.Protocols.SetHTTP1(true)
	return transport
}

func newService(options Options) *service {
	transport := options.Transport
	if transport == nil {
		transport = newTransport(options.TLS)
	}
	// A redirect would send keys elsewhere.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	client := &http.Client{Transport: transport, CheckRedirect: stay}
	return &service{
		client:  client,
		keys:    authv1connect.NewApiKeyServiceClient(client, options.Endpoint),
		usage:   authv1connect.NewUsageServiceClient(client, options.Endpoint),
		timeout: options.Timeout,
	}
}

// wasNotServed says whether the service certainly did not act on the call.
func wasNotServed(err error) bool {
	if failed, ok := errors.AsType[*net.OpError](err); ok && failed.Op == "dial" {
		return true
	}
	answer, ok := errors.AsType[*connect.Error](err)
	return ok && connect.IsWireError(err) && answer.Meta().Get("Retry-After") != ""
}

// verify gives one result for each request.
func (s *service) verify(requests []*authv1.VerifyKeyRequest) ([]*authv1.VerifyKeyResult, error) {
	ctx, cancel := context.WithTimeout(context.Background(), s.timeout)
	defer cancel()
	batch := &authv1.BatchVerifyKeysRequest{Requests: requests}
	response, err := s.keys.BatchVerifyKeys(ctx, connect.NewRequest(batch))
	if err != nil && !connect.IsWireError(err) {
		// If one connection is dead, the idle ones probably are. The call may have crossed a restart.
		s.client.CloseIdleConnections()
		if ctx.Err() == nil {
			response, err = s.keys.BatchVerifyKeys(ctx, connect.NewRequest(batch))
		}
	}
	if err != nil {
		return nil, err
	}
	if len(response.Msg.Results) != len(requests) {
		return nil, errors.New("the results do not match the requests")
	}
	return response.Msg.Results, nil
}

func (s *service) renew(ctx context.Context, stamps []uint64) (*authv1.RenewLeasesResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	response, err := s.keys.RenewLeases(ctx, connect.NewRequest(&authv1.RenewLeasesRequest{Stamps: stamps}))
	if err != nil {
		return nil, err
	}
	return response.Msg, nil
}

func (s *service) report(reports []*authv1.UsageReport) error {
	ctx, cancel := context.WithTimeout(context.Background(), s.timeout)
	defer cancel()
	_, err := s.usage.ReportUsage(ctx, connect.NewRequest(&authv1.ReportUsageRequest{Reports: reports}))
	return err
}
