package rest

import (
	"bufio"
	"net"
	"net/http"
	"slices"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
)

// A delivery is the ResponseWriter that gets a refreshed cookie into the answer of
// a handler that knows nothing of the cookie. The cookie goes with any status.
type delivery struct {
	response.Writer
	cookies  []*http.Cookie // the token's is first
	inAnswer bool
}

// deliver runs handle, and calls sent if the cookies went out with its answer.
func deliver(w http.ResponseWriter, r *http.Request, cookies []*http.Cookie, handle func(http.ResponseWriter), sent func()) {
	d := &delivery{cookies: cookies}
	d.ResponseWriter, d.Hook = w, d
	writeCookies(w, cookies...) // At once, since under gin the handler writes past this wrapper.
	request.KeepOutOfCaches(w)

	panicked := true
	defer func() {
		d.finish(panicked)
		if d.inAnswer && !response.TimedOut(w, r) {
			sent()
		}
	}()
	handle(d)
	panicked = false
}

// finish settles the answer of a handler that wrote nothing through this writer.
func (d *delivery) finish(panicked bool) {
	if d.Decided() {
		return
	}
	d.Decide() // echo keeps this writer, and may write an error through it later.
	switch framework, _ := response.InFramework(d.ResponseWriter); {
	case framework.Sent:
		d.inAnswer = d.isInHeaders()
	case panicked: // Perhaps nobody recovers, and then nothing goes out.
		d.withdraw()
	default:
		d.BeforeHeaders(d.ResponseWriter, 0)
	}
}

// BeforeHeaders implements response.Hook.
func (d *delivery) BeforeHeaders(w http.ResponseWriter, _ int) {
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
	decided := d.Decided()
	conn, rw, err := d.Writer.Hijack()
	if err == nil && !decided {
		d.withdraw()
	}
	return conn, rw, err
}

func (d *delivery) isInHeaders() bool {
	return slices.Contains(d.Header()["Set-Cookie"], d.cookies[0].String())
}

func (d *delivery) withdraw() {
	if h := d.Header(); d.isInHeaders() {
		h["Set-Cookie"] = slices.DeleteFunc(h["Set-Cookie"], func(line string) bool {
			return slices.ContainsFunc(d.cookies, func(c *http.Cookie) bool { return c.String() == line })
		})
	}
}
