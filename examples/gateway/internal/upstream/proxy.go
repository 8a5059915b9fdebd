package upstream

import (
	"errors"
	"net/http"
	"net/http/httputil"
	"sync"

	"github.com/execauth/execauth/examples/gateway/internal/front"
	"github.com/execauth/execauth/middleware"
)

// Proxy returns a handler that passes a request that package execution has checked on to Airflow.
func (p *Pool) Proxy(proxies front.Proxies) http.Handler {
	return &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			proxies.SetForwarded(r)
			r.Out.Trailer = nil
			delete(r.Out.Header, "Expect") // The body is sent in any case, and net/http has answered the worker.
			// With one of these, a proxy before Airflow might send the request twice.
			delete(r.Out.Header, "Idempotency-Key")
			delete(r.Out.Header, "X-Idempotency-Key")
		},
		Transport:      p,
		ModifyResponse: amend,
		BufferPool:     new(bufferPool),
		ErrorLog:       p.throttle.ErrorLog("broken answer"),
		ErrorHandler:   answerFailure,
	}
}

func answerFailure(w http.ResponseWriter, r *http.Request, err error) {
	refusal := &middleware.Refusal{Status: http.StatusBadGateway, Detail: "No answer from Airflow"} // The Pool has logged the cause.
	if errors.Is(err, errBadBody) && r.Context().Err() == nil {
		front.ReportUnreadable(r.Context(), err)
		refusal.Status, refusal.Detail = http.StatusBadRequest, "The body cannot be read"
	}
	middleware.WriteRefusal(w, r, refusal)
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
