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

	"github.com/execauth/execauth/examples/gateway/internal/front"
	"github.com/execauth/execauth/examples/gateway/internal/reload"
	"github.com/execauth/execauth/tiToken/config"
)

func main() {
	if os.Getenv("GOGC") == "" { // The operator's choice stands.
		paceCollector()
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the program at once.
	o := parseFlags(os.Args[1:])
	log := o.logger(os.Stderr)
	if err := run(ctx, o, os.Stdout, log); err != nil {
		if o.jsonLog {
			log.ErrorContext(ctx, "cannot run", "error", err)
		} else {
			fmt.Fprintln(os.Stderr, "gateway:", err)
		}
		os.Exit(1)
	}
}

func run(ctx context.Context, o options, stdout io.Writer, log *slog.Logger) error {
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
	workers, err := g.site()
	if err != nil {
		return err
	}

	log.InfoContext(ctx, "starting", "version", version())
	go reload.Follow(ctx, hangups, g.sources, log, g.metrics.watchReloads(g.sources))
	if o.metricsAddr == "" {
		return front.Serve(ctx, log, workers)
	}
	// First to open and last to close, so that probes see the whole life of the other.
	return front.Serve(ctx, log, front.NewSite("-metrics-addr", o.metricsAddr, g.probes(ctx), log), workers)
}
