package main

import (
	"errors"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"sync"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/tiToken"
)

// newProxy passes a request that has been checked on to Airflow.
func newProxy(airflow *upstreams, proxies trustedProxies, log *slog.Logger) *httputil.ReverseProxy {
	return &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			proxies.setForwarded(r)
			rewrite(r)
		},
		Transport:      airflow,
		ModifyResponse: amend,
		BufferPool:     new(bufferPool),
		ErrorLog:       newThrottle(log, failureBurst).errorLog("broken answer"),
		ErrorHandler:   answerFailure,
	}
}

func answerFailure(w http.ResponseWriter, r *http.Request, err error) {
	refusal := &middleware.Refusal{Status: http.StatusBadGateway, Detail: "No answer from Airflow"} // upstreams has logged the cause.
	if errors.Is(err, errBadBody) && r.Context().Err() == nil {
		reportUnreadable(r.Context(), err)
		refusal.Status, refusal.Detail = http.StatusBadRequest, "The body cannot be read"
	}
	middleware.WriteRefusal(w, r, refusal)
}

// droppedHeaders never reach Airflow as the client sent them. An upgrade would open a tunnel past
// every check, Airflow renews a user's cookie on any path, and http.Transport resends a request
// that has an idempotency key.
var droppedHeaders = []string{"Connection", "Upgrade", "Cookie", "Authorization", "Idempotency-Key", "X-Idempotency-Key"}

// rewrite makes sure that Airflow sees the token that was checked, and no other credential.
func rewrite(r *httputil.ProxyRequest) {
	r.Out.Trailer = nil
	for _, name := range droppedHeaders {
		delete(r.Out.Header, name)
	}
	// JWTBearer read the first Authorization header. It goes on even if Connection names it.
	if _, checked := tiToken.FromContext(r.In.Context()); checked {
		r.Out.Header.Set("Authorization", r.In.Header.Get("Authorization"))
	}
}

func amend(resp *http.Response) error {
	if resp.Header.Get("Refreshed-Api-Token") != "" {
		resp.Header.Set("Cache-Control", "no-store")
	}
	// Airflow redirects to its own address, which is the way around the gateway.
	resp.Header.Del("Location")
	return nil
}

// A bufferPool spares the proxy a new buffer for each answer.
type bufferPool struct{ pool sync.Pool }

type buffer = [32 << 10]byte

func (p *bufferPool) Get() []byte {
	if b, ok := p.pool.Get().(*buffer); ok {
		return b[:]
	}
	return new(buffer)[:]
}

func (p *bufferPool) Put(b []byte) { p.pool.Put((*buffer)(b)) }
