// Command gateway is a reverse proxy for the Execution API of a real Airflow.
// It refuses bad tokens, foreign task ids and denied secrets before they reach
// Python. It reads Airflow's own settings, and signs nothing.
//
//	gateway -upstream http://127.0.0.1:8080 -policy policy.json
//
// Its manual is docs/gateway.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net/url"
	"os"
	"os/signal"
	"syscall"

	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the program at once.
	err := run(ctx, parseFlags(os.Args[1:]), os.Stdout, slog.New(slog.NewTextHandler(os.Stderr, nil)))
	if err != nil {
		fmt.Fprintln(os.Stderr, "gateway:", err)
		os.Exit(1)
	}
}

type options struct {
	addr, metricsAddr string
	upstream          string
	policyFiles       []string
	routes, audit     bool
	stray             []string
}

func parseFlags(args []string) options {
	var o options
	flags := flag.NewFlagSet("gateway", flag.ExitOnError)
	flags.StringVar(&o.addr, "addr", "127.0.0.1:8081", "listen for workers on `host:port`")
	flags.StringVar(&o.upstream, "upstream", "", "the `URL` of Airflow's API server, without a path (required)")
	flags.Func("policy", "a JSON or YAML `file` of connections and variables that no worker may use (repeatable)", func(name string) error {
		o.policyFiles = append(o.policyFiles, name)
		return nil
	})
	flags.BoolVar(&o.routes, "routes", false, "print the route table and exit")
	flags.StringVar(&o.metricsAddr, "metrics-addr", "", "serve Prometheus metrics on `host:port`")
	flags.BoolVar(&o.audit, "audit", false, "log every decision, not only refusals")
	_ = flags.Parse(args) // It exits on an error.
	o.stray = flags.Args()
	return o
}

func run(ctx context.Context, o options, stdout io.Writer, log *slog.Logger) (err error) {
	if len(o.stray) > 0 {
		return errors.New("an argument is not a flag, and would hide the flags after it; see -help")
	}
	policies, err := newFollowed("policy", o.policyFiles, parsePolicy)
	if err != nil {
		return fmt.Errorf("-policy: %w", err)
	}
	g := gateway{log: log, policy: policies.current}
	if o.routes {
		return printRoutes(stdout, g.policy())
	}
	if g.upstream, err = parseUpstream(o.upstream); err != nil {
		return fmt.Errorf("-upstream: %w", err)
	}

	settings, err := config.Load(ctx, config.Options{Logger: log})
	if err != nil {
		return err
	}
	defer settings.Close()
	if g.validator, err = tiToken.NewValidator(settings.Execution); err != nil {
		return err
	}
	if g.basePath, err = basePath(settings.BaseURL); err != nil {
		return fmt.Errorf("[api] base_url: %w", err)
	}

	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	go follow(ctx, hangups, []reloadable{policies}, log, func(string, error) {})

	var sites []site
	if o.audit {
		g.observers = append(g.observers, logAllowed(log))
	}
	if o.metricsAddr != "" {
		observe, page := newMetrics()
		g.observers = append(g.observers, observe)
		sites = append(sites, site{"-metrics-addr", o.metricsAddr, page})
	}
	return serve(ctx, log, append(sites, site{"-addr", o.addr, g.handler()}))
}

// parseUpstream does not quote raw in an error, since it may hold a password.
func parseUpstream(raw string) (*url.URL, error) {
	u, err := url.Parse(raw)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, errors.New("give the URL of Airflow's API server, such as http://127.0.0.1:8080")
	}
	if u.User != nil || u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "" {
		return nil, errors.New("give only a scheme, host and port; a base path comes from [api] base_url")
	}
	return u, nil
}
