package middleware

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
)

// A handlerTransport serves a client's requests from a handler, with no network between them.
type handlerTransport func(http.ResponseWriter, *http.Request)

// RoundTrip implements http.RoundTripper. Like a server, it survives a handler's panic.
func (t handlerTransport) RoundTrip(req *http.Request) (resp *http.Response, err error) {
	if req.Body != nil {
		defer req.Body.Close()
	}
	if err := req.Context().Err(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(req.Context())
	defer cancel()
	in, err := incoming(noValues{ctx}, req)
	if err != nil {
		return nil, err
	}
	defer func() {
		if cause := recover(); cause != nil {
			resp, err = nil, fmt.Errorf("the in-process handler panicked: %v", cause)
		}
	}()

	rec := &recorder{header: http.Header{}}
	t(rec, in)
	if err := req.Context().Err(); err != nil {
		return nil, err
	}
	return rec.response(req), nil
}

// incoming returns req as a server would see it. It is built afresh, so that
// the path variables of a request that is being forwarded do not come along.
func incoming(ctx context.Context, req *http.Request) (*http.Request, error) {
	target, err := url.ParseRequestURI(req.URL.RequestURI())
	if err != nil {
		return nil, err
	}
	in := &http.Request{
		Method: cmp.Or(req.Method, http.MethodGet), URL: target, RequestURI: req.URL.RequestURI(),
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Host: cmp.Or(req.Host, req.URL.Host), RemoteAddr: "in-process",
		Header: req.Header.Clone(), Body: req.Body, ContentLength: req.ContentLength,
	}
	if in.Header == nil {
		in.Header = http.Header{}
	}
	if in.Body == nil {
		in.Body = http.NoBody
	} else if in.Body != http.NoBody && in.ContentLength == 0 {
		in.ContentLength = -1
	}
	return in.WithContext(ctx), nil
}

// noValues keeps a context's deadline and hides its values, such as the token
// of the request that the caller is itself serving.
type noValues struct{ context.Context }

func (noValues) Value(any) any { return nil }

type recorder struct {
	header, sent http.Header
	status       int
	body         bytes.Buffer
}

func (rec *recorder) Header() http.Header { return rec.header }

func (rec *recorder) WriteHeader(status int) {
	if rec.status == 0 && status >= http.StatusOK {
		rec.status, rec.sent = status, rec.header.Clone()
	}
}

func (rec *recorder) Write(p []byte) (int, error) {
	rec.WriteHeader(http.StatusOK)
	return rec.body.Write(p)
}

func (rec *recorder) Flush() { rec.WriteHeader(http.StatusOK) }

func (rec *recorder) response(req *http.Request) *http.Response {
	rec.WriteHeader(http.StatusOK)
	if req.Method == http.MethodHead {
		rec.body.Reset()
	}
	return &http.Response{
		Status: fmt.Sprintf("%d %s", rec.status, http.StatusText(rec.status)), StatusCode: rec.status,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: rec.sent, Body: io.NopCloser(&rec.body), ContentLength: int64(rec.body.Len()), Request: req,
	}
}
