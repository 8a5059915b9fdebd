package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"
)

const (
	// shutdownGrace is how long requests in flight get to finish.
	shutdownGrace = 10 * time.Second

	maxHeaderBytes = 64 << 10
)

// A site is a server, its address, and the flag that gave the address.
type site struct {
	flag, addr string
	server     *http.Server
	adapt      func(net.Listener) net.Listener
}

func newSite(flag, addr string, handler http.Handler, log *slog.Logger) site {
	return site{flag: flag, addr: addr, adapt: func(l net.Listener) net.Listener { return l }, server: &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       10 * time.Minute, // for a large XCom on a slow link
		WriteTimeout:      20 * time.Minute, // for the request's body, Airflow, and the answer
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          newThrottle(log, failureBurst).errorLog("server error"),
	}}
}

// serve runs every site until ctx ends or one of them fails.
func serve(ctx context.Context, log *slog.Logger, sites []site) (err error) {
	failed := make(chan error, len(sites))
	for _, s := range sites {
		if s.addr == "" { // To net.Listen that is every interface.
			return fmt.Errorf("%s: give a host and a port", s.flag)
		}
		listener, listenErr := new(net.ListenConfig).Listen(ctx, "tcp", s.addr)
		if listenErr != nil {
			return fmt.Errorf("%s: %w", s.flag, listenErr)
		}
		go func() { failed <- fmt.Errorf("%s: %w", s.flag, s.server.Serve(s.adapt(listener))) }()
		defer func() { err = errors.Join(err, shutDown(s.server)) }()
		log.InfoContext(ctx, "listening", "flag", s.flag, "addr", listener.Addr().String())
	}

	select {
	case <-ctx.Done():
		return nil
	case err := <-failed:
		return err
	}
}

func shutDown(server *http.Server) error {
	ctx, cancel := context.WithTimeout(context.Background(), shutdownGrace)
	defer cancel()
	if err := server.Shutdown(ctx); err != nil {
		return errors.Join(fmt.Errorf("requests were cut short: %w", err), server.Close())
	}
	return nil
}
