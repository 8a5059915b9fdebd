// Command server is a small stand-in for Airflow's API server, to copy from. A
// real Airflow worker can run a task against it, and a user can log in to it.
// Its settings are Airflow's, and it keeps its state in memory.
// SIGTERM gives the requests under way 10 s to finish.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/execauth/execauth/tiToken/config"
)

type options struct {
	addr, data, db string
	policies       []string
	proxies        []netip.Prefix
	audit          bool
}

func main() {
	var opts options
	flag.StringVar(&opts.addr, "addr", "127.0.0.1:8080", "listen on `HOST:PORT`")
	flag.StringVar(&opts.data, "data", "", "load task instances, callbacks, variables, connections and users from a JSON `FILE` (default: a demo)")
	flag.StringVar(&opts.db, "db", "", "keep revocations in `DSN`: a SQLite path, postgres://... or mysql://... (default: memory);\nput the password in PGPASSWORD or MYSQL_PWD")
	flag.Func("policy", "hold each task to its Dag's grants in this YAML or JSON `FILE`, or in each such file of this folder; may be repeated", func(path string) error {
		opts.policies = append(opts.policies, path)
		return nil
	})
	flag.BoolVar(&opts.audit, "audit", false, "log every decision, not only refusals")
	flag.Func("trusted-proxy", "believe X-Forwarded-Proto and X-Forwarded-For from this `CIDR`; may be repeated", func(cidr string) error {
		prefix, err := netip.ParsePrefix(cidr)
		opts.proxies = append(opts.proxies, prefix)
		return err
	})
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, opts)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "server:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, opts options) error {
	settings, err := config.Load(ctx, config.Options{RandomSecret: true, FollowKeyFile: true, Logger: slog.Default()})
	if err != nil {
		return err
	}
	defer settings.Close()

	content := demoData(settings.Random)
	if opts.data != "" {
		if content, err = loadData(opts.data); err != nil {
			return fmt.Errorf("-data: %w", err)
		}
	}
	store, closeStore, err := openStore(ctx, opts.db)
	if err != nil {
		return fmt.Errorf("-db: %w", err)
	}
	defer closeStore()
	handler, closeHandler, err := newHandler(settings, content, store, opts)
	if err != nil {
		return err
	}
	defer closeHandler()

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", opts.addr)
	if err != nil {
		return fmt.Errorf("-addr: %w", err)
	}
	defer listener.Close()
	url := "http://" + listener.Addr().String()
	slog.Info("listening", "url", url)
	if settings.Random {
		remove, err := suggestCall(url, settings.Execution, opts.data == "")
		if err != nil {
			return err
		}
		defer remove()
	}
	return serve(ctx, listener, handler)
}

// serve lets the requests under way finish once ctx ends.
func serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      30 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}

	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	if err := server.Shutdown(grace); err != nil {
		return errors.Join(err, server.Close())
	}
	return nil
}
