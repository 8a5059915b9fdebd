package reissue_test

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

type response struct {
	StatusCode int
	Header     http.Header
	Body       io.Reader
}

// overHTTP calls h behind every middleware, with a token that is due for renewal or exchange.
func overHTTP(t *testing.T, scope tiToken.Scope, h http.HandlerFunc) response {
	t.Helper()
	is := tokentest.New(t)
	token := is.Token(tiToken.Claims{Scope: scope})
	is.Advance(9 * time.Minute)
	allow := middleware.Rule{Check: func(*http.Request, *tiToken.TIToken, string) error { return nil }}
	server := httptest.NewServer(chain(is, middleware.RequireAuth("token:workload")(middleware.Authorize(allow)(reissue.Exchange(is.Generator)(h)))))
	t.Cleanup(server.Close)

	req := testkit.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, nil))
	req.Header.Set("Authorization", "Bearer "+token)
	resp, err := server.Client().Do(req)
	require.NoError(t, err)
	t.Cleanup(func() { _ = resp.Body.Close() })
	return response{resp.StatusCode, resp.Header, resp.Body}
}

func TestAFlushSendsTheFreshTokenAhead(t *testing.T) {
	for name, flush := range map[string]func(http.ResponseWriter){
		"type assertion":     func(w http.ResponseWriter) { w.(http.Flusher).Flush() },
		"ResponseController": func(w http.ResponseWriter) { assert.NoError(t, http.NewResponseController(w).Flush()) },
	} {
		resp := overHTTP(t, tiToken.ScopeExecution, func(w http.ResponseWriter, r *http.Request) {
			flush(w)
			<-r.Context().Done()
		})
		assert.NotEmpty(t, resp.Header.Get(header), name)
	}
}

func TestAHandlerCanHijack(t *testing.T) {
	for name, hijacker := range map[string]func(http.ResponseWriter) http.Hijacker{
		"type assertion":     func(w http.ResponseWriter) http.Hijacker { return w.(http.Hijacker) },
		"ResponseController": func(w http.ResponseWriter) http.Hijacker { return http.NewResponseController(w) },
	} {
		resp := overHTTP(t, tiToken.ScopeExecution, func(w http.ResponseWriter, _ *http.Request) {
			conn, _, err := hijacker(w).Hijack()
			if assert.NoError(t, err) {
				defer conn.Close()
				_, _ = io.WriteString(conn, "HTTP/1.1 418 Mine\r\nContent-Length: 0\r\n\r\n")
			}
		})
		assert.Equal(t, http.StatusTeapot, resp.StatusCode, name)
	}
}

func TestAHandlerCanSetDeadlines(t *testing.T) {
	type controls interface {
		SetReadDeadline(time.Time) error
		SetWriteDeadline(time.Time) error
		EnableFullDuplex() error
	}
	for name, reach := range map[string]func(http.ResponseWriter) controls{
		"type assertion":     func(w http.ResponseWriter) controls { return w.(controls) },
		"ResponseController": func(w http.ResponseWriter) controls { return http.NewResponseController(w) },
	} {
		late := make(chan error, 1)
		overHTTP(t, tiToken.ScopeExecution, func(w http.ResponseWriter, _ *http.Request) {
			c := reach(w)
			assert.NoError(t, errors.Join(c.EnableFullDuplex(), c.SetReadDeadline(time.Now().Add(time.Hour))))
			w.(http.Flusher).Flush()
			assert.NoError(t, c.SetWriteDeadline(time.Unix(1, 0)))
			_, _ = io.WriteString(w, "late")
			late <- http.NewResponseController(w).Flush()
		})
		assert.ErrorContains(t, <-late, "timeout", name)
	}
}

func TestTheFinalStatusDecides(t *testing.T) {
	early := func(w http.ResponseWriter) { w.WriteHeader(http.StatusEarlyHints) }
	brokenCopy := func(w http.ResponseWriter) { _, _ = w.(io.ReaderFrom).ReadFrom(iotest.ErrReader(io.ErrClosedPipe)) }
	for _, first := range []func(http.ResponseWriter){early, brokenCopy} {
		for status, exchanged := range map[int]bool{http.StatusOK: true, http.StatusConflict: false} {
			resp := overHTTP(t, tiToken.ScopeWorkload, func(w http.ResponseWriter, _ *http.Request) {
				first(w)
				w.WriteHeader(status)
			})
			assert.Equal(t, status, resp.StatusCode)
			assert.Equal(t, exchanged, resp.Header.Get(header) != "")
		}
	}
}

func TestACopiedBodyArrivesWithTheFreshToken(t *testing.T) {
	resp := overHTTP(t, tiToken.ScopeExecution, func(w http.ResponseWriter, _ *http.Request) {
		for _, part := range []string{"one ", "two"} {
			_, _ = w.(io.ReaderFrom).ReadFrom(iotest.HalfReader(strings.NewReader(part)))
		}
	})
	assert.NotEmpty(t, resp.Header.Get(header))
	assert.Equal(t, "one two", string(testkit.Must(io.ReadAll(resp.Body))))
}

func TestWhatTheWrappedWriterLacksIsNotSupported(t *testing.T) {
	is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Lifetime = 20 * time.Second })
	assert.NotEmpty(t, fresh(chain(is, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _, err := w.(http.Hijacker).Hijack()
		assert.ErrorIs(t, err, http.ErrNotSupported)
	})), is.Token(tiToken.Claims{})))
}
