package front

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/execauth/execauth/examples/gateway/internal/throttle"
)

const (
	// shutdownGrace is how long requests in flight get to finish.
	shutdownGrace = 10 * time.Second

	maxHeaderBytes = 64 << 10

	// errorBurst is how many of net/http's errors are logged in a window.
	errorBurst = 3
)

// A Site is a server, its address, and the flag that gave the address.
type Site struct {
	flag, addr string
	server     *http.Server
	adapt      func(net.Listener) net.Listener
}

// NewSite returns a plain HTTP server.
func NewSite(flag, addr string, handler http.Handler, log *slog.Logger) Site {
	return Site{flag: flag, addr: addr, adapt: func(l net.Listener) net.Listener { return l }, server: &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       10 * time.Minute, // for a large XCom on a slow link
		WriteTimeout:      20 * time.Minute, // for the request's body, Airflow, and the answer
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          throttle.New(log, errorBurst).ErrorLog("server error"),
	}}
}

// Serve accepts connections until l is closed.
func (s Site) Serve(l net.Listener) error { return s.server.Serve(s.adapt(l)) }

// Serve runs every site until ctx ends or one of them fails.
func Serve(ctx context.Context, log *slog.Logger, sites ...Site) (err error) {
	failed := make(chan error, len(sites))
	for _, s := range sites {
		if s.addr == "" { // To net.Listen that is every interface.
			return fmt.Errorf("%s: give a host and a port", s.flag)
		}
		listener, listenErr := new(net.ListenConfig).Listen(ctx, "tcp", s.addr)
		if listenErr != nil {
			return fmt.Errorf("%s: %w", s.flag, listenErr)
		}
		go func() { failed <- fmt.Errorf("%s: %w", s.flag, s.Serve(listener)) }()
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
