package rest

import (
	"bufio"
	"context"
	"errors"
	"net"
	"net/http"
	"slices"

	"github.com/execauth/execauth/internal/response"
)

// A delivery is the ResponseWriter that gets a refreshed cookie into the answer of
// a handler that knows nothing of the cookie. The cookie goes with any status.
type delivery struct {
	response.Writer
	cookies []*http.Cookie // the token's is first

	decided, inAnswer bool
}

// deliver runs handle, and calls sent if the cookies went out with its answer.
func deliver(ctx context.Context, w http.ResponseWriter, cookies []*http.Cookie, handle func(http.ResponseWriter), sent func()) {
	d := &delivery{cookies: cookies}
	d.ResponseWriter, d.Hook = w, d
	writeCookies(w, cookies...) // At once, since a framework may write past this wrapper.
	defer func() {
		if !d.decided { // After a panic, whoever recovers may send an answer that caches keep.
			d.withdraw()
		}
		// A writer that cannot flush, such as http.TimeoutHandler's, drops a late answer whole.
		_, flushes := w.(http.Flusher)
		if d.inAnswer && (flushes || !errors.Is(ctx.Err(), context.DeadlineExceeded)) {
			sent()
		}
	}()
	handle(d)
	d.BeforeHeaders(w, 0) // The server or a framework may write the status later.
}

// BeforeHeaders implements response.Hook.
func (d *delivery) BeforeHeaders(w http.ResponseWriter, _ int) {
	if d.decided {
		return
	}
	d.decided = true
	d.withdraw()
	// A login or logout behind RequireUser has the last word.
	if !slices.ContainsFunc(w.Header()["Set-Cookie"], isTokenCookie) {
		// Written again, because the handler may have replaced Set-Cookie or Cache-Control.
		writeCookies(w, d.cookies...)
		d.inAnswer = true
	}
}

// Hijack withdraws the cookie, since there is no telling which headers the handler will send.
func (d *delivery) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, rw, err := d.Writer.Hijack()
	if err == nil && !d.decided {
		d.decided = true
		d.withdraw()
	}
	return conn, rw, err
}

func (d *delivery) withdraw() {
	if h := d.Header(); slices.Contains(h["Set-Cookie"], d.cookies[0].String()) {
		h["Set-Cookie"] = slices.DeleteFunc(h["Set-Cookie"], func(line string) bool {
			return slices.ContainsFunc(d.cookies, func(c *http.Cookie) bool { return c.String() == line })
		})
	}
}
