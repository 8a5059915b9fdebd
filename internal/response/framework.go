package response

import (
	"iter"
	"net/http"
)

// Layers yields w, and then each writer that it wraps.
func Layers(w http.ResponseWriter) iter.Seq[http.ResponseWriter] {
	return func(yield func(http.ResponseWriter) bool) {
		for yield(w) {
			wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
			if !ok {
				return
			}
			w = wrapper.Unwrap()
		}
	}
}

// The writers of gin and echo are known by their methods, since the library imports neither.
type (
	ginWriter interface {
		Written() bool
		WriteHeaderNow()
	}
	echoWriter interface {
		Before(func())
		After(func())
	}
)

// frameworkWriter returns the first layer of w that is gin's or echo's, or nil.
func frameworkWriter(w http.ResponseWriter) http.ResponseWriter {
	for layer := range Layers(w) {
		switch layer.(type) {
		case ginWriter, echoWriter:
			return layer
		}
	}
	return nil
}

// A Framework is the state of gin's writer, which a wrapping writer cannot see for itself.
// Under echo, both fields are false.
type Framework struct {
	Sent    bool // gin has sent the headers, perhaps for a handler that wrote past the wrapper
	Holding bool // gin has not sent the headers, and may yet change a status that it was given
}

// InFramework reports whether w is inside gin or echo. There, unlike in net/http,
// an error may still be written after a handler has returned.
func InFramework(w http.ResponseWriter) (Framework, bool) {
	layer := frameworkWriter(w)
	if gin, ok := layer.(ginWriter); ok {
		return Framework{Sent: gin.Written(), Holding: !gin.Written()}, true
	}
	return Framework{}, layer != nil
}

// IsPlain reports whether a handler that returns and has written nothing to w has answered 200.
// A wrapper is taken for an unknown framework's, unless the request's router is known.
func IsPlain(w http.ResponseWriter, knownRouter bool) bool {
	return frameworkWriter(w) == nil && (knownRouter || IsBare(w))
}
