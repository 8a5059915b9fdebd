// Command gateway is a reverse proxy for the Execution API of a real Airflow.
// It refuses bad tokens, foreign task ids and denied secrets before they reach
// Python, and with -seal-key it holds each task to the grants of its Dag.
// It reads Airflow's own settings, and signs nothing.
//
//	gateway -upstream http://127.0.0.1:8080 -policy policy.yaml
//
// The checks are those of package route/execution. This package is flags and wiring.
// The guide is docs/least-privilege.md, and the reference is docs/gateway.md.
package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/execauth/execauth/examples/gateway/internal/front"
	"github.com/execauth/execauth/examples/gateway/internal/logqueue"
	"github.com/execauth/execauth/examples/gateway/internal/reload"
	"github.com/execauth/execauth/tiToken/config"
)

// flushTime is how long a gateway that ends waits for its log's reader.
const flushTime = 2 * time.Second

func main() {
	if os.Getenv("GOGC") == "" { // The operator's choice stands.
		paceCollector()
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the program at once.
	o := parseFlags(os.Args[1:])

	var err error
	if o.command() != nil { // What a command has to say is worth waiting for.
		err = runAndReport(ctx, o, os.Stderr)
	} else {
		// With this, a log whose reader has gone gives an error. Unlike signal.Ignore, it does not reach jwt_secret_cmd.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
		queue := logqueue.New(os.Stderr, o.logger)
		err = runAndReport(ctx, o, queue, queueMetrics(queue)...)
		queue.Flush(flushTime)
	}
	if err != nil {
		os.Exit(1)
	}
}

// runAndReport gives stderr the log, and the error that ends the program.
func runAndReport(ctx context.Context, o options, stderr io.Writer, logMetrics ...prometheus.Collector) error {
	log := o.logger(stderr)
	slog.SetDefault(log) // So that no package writes to standard error itself.
	err := run(ctx, o, os.Stdout, log, logMetrics...)
	switch {
	case err == nil:
	case o.jsonLog:
		log.ErrorContext(ctx, "cannot run", "error", err)
	default:
		fmt.Fprintln(stderr, "gateway:", err)
	}
	return err
}

func run(ctx context.Context, o options, stdout io.Writer, log *slog.Logger, logMetrics ...prometheus.Collector) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP) // First, since a hangup would end a gateway that is still starting.
	defer signal.Stop(hangups)

	if err := o.check(); err != nil {
		return err
	}
	if command := o.command(); command != nil {
		return command(stdout, log)
	}

	policies, err := o.followPolicy(log)
	if err != nil {
		return fmt.Errorf("-policy: %w", err)
	}
	settings, err := config.Load(ctx, config.Options{Logger: log, FollowKeyFile: true})
	if err != nil {
		return err
	}
	defer settings.Close()
	g, err := newGateway(o, settings, policies, log)
	if err != nil {
		return err
	}
	g.metrics.registry.MustRegister(logMetrics...)
	workers, err := g.site()
	if err != nil {
		return err
	}

	log.InfoContext(ctx, "starting", "version", version())
	g.upstreams.Follow(ctx)
	go reload.Follow(ctx, hangups, g.sources, log, g.metrics.watchReloads(g.sources))
	if o.metricsAddr == "" {
		return front.Serve(ctx, log, workers)
	}
	// First to open and last to close, so that probes see the whole life of the other.
	return front.Serve(ctx, log, front.NewSite("-metrics-addr", o.metricsAddr, g.probes(ctx), log), workers)
}
