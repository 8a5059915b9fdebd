// Command gateway is a reverse proxy for the Execution API of a real Airflow.
// It refuses bad tokens, foreign task ids and denied secrets before they reach
// Python, and with -seal-key it holds each task to the grants of its Dag.
// It reads Airflow's own settings, and signs nothing.
//
//	gateway -upstream http://127.0.0.1:8080 -policy policy.yaml
//
// Its manual is docs/gateway.md, with docs/deploying.md and docs/least-privilege.md.
package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
)

func main() {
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
	if o.version {
		_, err := fmt.Fprintln(stdout, "gateway", version())
		return err
	}
	parse := parsePolicy
	if len(o.sealKeys) == 0 && o.learn == "" {
		parse = parseUnsealedPolicy
	}
	policies, err := newFollowed("policy", o.policyFiles, parse)
	if err != nil {
		return fmt.Errorf("-policy: %w", err)
	}
	if o.routes {
		return printRoutes(stdout, policies.current(), len(o.sealKeys) > 0)
	}
	if o.learn != "" {
		if err := learn(o.learn, policies.current(), stdout, log); err != nil {
			return fmt.Errorf("-learn: %w", err)
		}
		return nil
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

	log.InfoContext(ctx, "starting", "version", version())
	go follow(ctx, hangups, g.sources, log, g.metrics.watchReloads(g.sources))
	sites := []site{g.site(o.addr)}
	if o.metricsAddr != "" { // First to open and last to close, so that probes see the whole life of the other.
		sites = []site{g.metricsSite(ctx, o.metricsAddr), sites[0]}
	}
	return serve(ctx, log, sites)
}

// newGateway joins the flags to Airflow's settings.
func newGateway(o options, settings *config.Settings, policies *followed[policy], log *slog.Logger) (g gateway, err error) {
	g = gateway{
		policy: policies.current, sources: []reloadable{policies}, proxies: o.proxies,
		checkKeys: usableKeys(settings), metrics: newMetrics(), log: log,
		observers: []audit.Observer{logRefusals(log)},
	}
	g.metrics.watchKeys(settings.KeysLoadedAt)
	if o.audit {
		g.observers = append(g.observers, logAllowed(log))
	}
	if o.metricsAddr != "" {
		g.observers = append(g.observers, g.metrics.countDecision)
	}
	if g.validator, err = tiToken.NewValidator(settings.Execution); err != nil {
		return g, err
	}
	if g.basePath, err = basePath(settings.BaseURL); err != nil {
		return g, fmt.Errorf("[api] base_url: %w", err)
	}

	if o.tlsCert != "" {
		workerTLS, err := followWorkerTLS(o.tlsCert, o.tlsKey, o.clientCA)
		if err != nil {
			return g, fmt.Errorf("-tls-cert, -tls-key or -client-ca: %w", err)
		}
		g.tls, g.sources = workerTLS.current, append(g.sources, workerTLS)
		g.metrics.watchCertificate(workerTLS)
	}

	if g.upstreams, err = newUpstreams(o.upstreams, g.metrics, log); err != nil {
		return g, fmt.Errorf("-upstream: %w", err)
	}
	if g.upstreams.needTLS() { // Otherwise the files need not be on this host.
		upstreamTLS, err := followUpstreamTLS(settings.TLS, log)
		if err != nil {
			return g, fmt.Errorf("[api] ssl_ca_file, ssl_cert, client_ssl_cert or client_ssl_key: %w", err)
		}
		g.upstreams.tls, g.sources = upstreamTLS.current, append(g.sources, upstreamTLS)
		g.metrics.watchCertificate(upstreamTLS)
	}

	if len(o.sealKeys) > 0 {
		if err := g.startSealing(o); err != nil {
			return g, fmt.Errorf("-seal-key: %w", err)
		}
	}
	return g, nil
}
