package response

import (
	"iter"
	"net/http"
	"reflect"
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

// A Framework is the state of a response inside gin or echo. There, unlike in
// net/http, the status may still change after a handler has returned.
type Framework struct {
	Status int  // as it stands; zero if none was set
	Sent   bool // the headers have gone out
}

// InFramework knows gin's and echo's writers by their shapes, since the library imports neither.
func InFramework(w http.ResponseWriter) (Framework, bool) {
	type gin interface {
		Status() int
		Written() bool
		WriteHeaderNow()
	}
	type echo interface {
		Before(func())
		After(func())
	}
	for layer := range Layers(w) {
		switch layer := layer.(type) {
		case gin:
			return Framework{Status: layer.Status(), Sent: layer.Written()}, true
		case echo:
			status, sent := field(layer, "Status"), field(layer, "Committed")
			if status.CanInt() && sent.Kind() == reflect.Bool {
				return Framework{Status: int(status.Int()), Sent: sent.Bool()}, true
			}
			return Framework{}, true
		}
	}
	return Framework{}, false
}

func field(of any, name string) reflect.Value {
	if v := reflect.Indirect(reflect.ValueOf(of)); v.Kind() == reflect.Struct {
		return v.FieldByName(name)
	}
	return reflect.Value{}
}

// IsBare reports whether w is the standard library's own, with no wrapper around it.
func IsBare(w http.ResponseWriter) bool {
	t := reflect.TypeOf(w)
	return t.Kind() == reflect.Pointer && (t.Elem().PkgPath() == "net/http" || t.Elem().PkgPath() == "net/http/httptest")
}

// TimedOut reports whether an http.TimeoutHandler has answered r, so that nothing written to w goes out.
func TimedOut(w http.ResponseWriter, r *http.Request) bool {
	if r.Context().Err() != nil {
		for layer := range Layers(w) {
			if reflect.TypeOf(layer).String() == "*http.timeoutWriter" {
				return true
			}
		}
	}
	return false
}
