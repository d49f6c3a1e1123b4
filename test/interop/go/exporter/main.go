// Sends spans, one to a request, through OpenTelemetry's own exporter with its retries shortened.
// Arguments: grpc or http, the address, the key, and the spans' names. It prints each name with its outcome.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"go.opentelemetry.io/otel/exporters/otlp/otlptrace"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
)

func connect(ctx context.Context, protocol, address, key string) (*otlptrace.Exporter, error) {
	headers := map[string]string{"authorization": "Bearer " + key}
	retry := otlptracehttp.RetryConfig{
		Enabled: true, InitialInterval: 100 * time.Millisecond, MaxInterval: time.Second, MaxElapsedTime: time.Minute,
	}
	if protocol == "http" {
		return otlptracehttp.New(ctx, otlptracehttp.WithEndpoint(address), otlptracehttp.WithInsecure(),
			otlptracehttp.WithHeaders(headers), otlptracehttp.WithRetry(retry), otlptracehttp.WithTimeout(time.Minute))
	}
	return otlptracegrpc.New(ctx, otlptracegrpc.WithEndpoint(address), otlptracegrpc.WithInsecure(),
		otlptracegrpc.WithHeaders(headers), otlptracegrpc.WithRetry(otlptracegrpc.RetryConfig(retry)),
		otlptracegrpc.WithTimeout(time.Minute))
}

func main() {
	ctx := context.Background()
	exporter, err := connect(ctx, os.Args[1], os.Args[2], os.Args[3])
	if err != nil {
		log.Fatal(err)
	}
	for _, name := range os.Args[4:] {
		if err := exporter.ExportSpans(ctx, tracetest.SpanStubs{{Name: name}}.Snapshots()); err != nil {
			fmt.Printf("%s dropped: %q\n", name, err)
		} else {
			fmt.Println(name, "sent")
		}
	}
}
