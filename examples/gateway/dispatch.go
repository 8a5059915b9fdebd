package main

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/gorilla/mux"
)

// A dispatcher serves the routes of a gorilla/mux router, and picks the route that the
// router would. The router tries a regular expression for each route in turn, so its
// last route costs many times what its first does. A dispatcher compares segments, and
// only those of routes that share the request's first segment.
//
// A handler finds the template in Request.Pattern, and the variables by Request.PathValue.
type dispatcher struct {
	root      string
	byFirst   map[string][]*endpoint // in the table's order
	anyFirst  []*endpoint
	unmatched http.Handler
}

// An endpoint is a route whose template, below the root, is head, then
// perhaps a variable that spans segments, then suffix.
type endpoint struct {
	method, template string
	handler          http.Handler

	head, suffix []segment
	span         string // the name of the spanning variable, if any
	spanOptional bool   // for "{id}{rest:.*}", where the span is empty or begins with a slash
}

// A segment is a literal, a variable, or a variable that has only one value.
type segment struct{ literal, variable string }

// newDispatcher panics on a template that it cannot match as the router would.
func newDispatcher(router *mux.Router, root string, unmatched http.Handler) *dispatcher {
	d := &dispatcher{root: root + "/", byFirst: map[string][]*endpoint{}, unmatched: unmatched}
	err := router.Walk(func(r *mux.Route, _ *mux.Router, _ []*mux.Route) (err error) {
		e := &endpoint{handler: r.GetHandler()}
		if methods, _ := r.GetMethods(); len(methods) > 0 { // Package route gives one method, or none.
			e.method = methods[0]
		}
		if e.template, err = r.GetPathTemplate(); err != nil {
			return err
		}
		if err := e.parse(strings.TrimPrefix(e.template, d.root)); err != nil {
			return err
		}
		d.add(e)
		return nil
	})
	if err != nil {
		panic(err)
	}
	return d
}

func (d *dispatcher) add(e *endpoint) {
	if len(e.head) == 0 || e.head[0].literal == "" {
		d.anyFirst = append(d.anyFirst, e)
		for first := range d.byFirst {
			d.byFirst[first] = append(d.byFirst[first], e)
		}
		return
	}
	first := e.head[0].literal
	if d.byFirst[first] == nil {
		d.byFirst[first] = slices.Clone(d.anyFirst)
	}
	d.byFirst[first] = append(d.byFirst[first], e)
}

func (e *endpoint) parse(template string) error {
	if before, ok := strings.CutSuffix(template, "}{rest:.*}"); ok {
		template, e.span, e.spanOptional = before+"}", "rest", true
	}
	segments := &e.head
	for text := range strings.SplitSeq(template, "/") {
		s := segment{literal: text}
		if inner, ok := strings.CutPrefix(text, "{"); ok {
			s.variable, s.literal, _ = strings.Cut(strings.TrimSuffix(inner, "}"), ":")
		}
		switch {
		case s.literal == ".+" && e.span == "":
			e.span, segments = s.variable, &e.suffix
		case s == segment{} || strings.ContainsAny(s.literal+s.variable, `{}.+*?|[]()\^$`):
			return fmt.Errorf("the dispatcher cannot match %q in %s", text, e.template)
		default:
			*segments = append(*segments, s)
		}
	}
	return nil
}

func (d *dispatcher) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path, inside := strings.CutPrefix(r.URL.Path, d.root)
	parts := slices.AppendSeq(make([]string, 0, 12), strings.SplitSeq(path, "/"))
	candidates, ok := d.byFirst[parts[0]]
	if !ok {
		candidates = d.anyFirst
	}
	for _, e := range candidates {
		if inside && (e.method == "" || e.method == r.Method) && e.matches(parts) {
			e.bind(r, parts)
			e.handler.ServeHTTP(w, r)
			return
		}
	}
	d.unmatched.ServeHTTP(w, r)
}

func (e *endpoint) matches(parts []string) bool {
	spanned := len(parts) - len(e.head) - len(e.suffix)
	switch {
	case spanned < 0, e.span == "" && spanned > 0:
		return false
	case e.span != "" && !e.spanOptional && (spanned == 0 || spanned == 1 && parts[len(e.head)] == ""):
		return false
	}
	return fit(e.head, parts) && fit(e.suffix, parts[len(parts)-len(e.suffix):])
}

func fit(segments []segment, parts []string) bool {
	for i, s := range segments {
		if parts[i] == "" || s.literal != "" && s.literal != parts[i] {
			return false
		}
	}
	return true
}

// bind records the match in r, as http.ServeMux does.
func (e *endpoint) bind(r *http.Request, parts []string) {
	r.Pattern = e.template
	end := len(parts) - len(e.suffix)
	bindSegments(r, e.head, parts)
	bindSegments(r, e.suffix, parts[end:])
	if e.span == "" {
		return
	}
	value := strings.Join(parts[len(e.head):end], "/")
	if e.spanOptional && end > len(e.head) {
		value = "/" + value
	}
	r.SetPathValue(e.span, value)
}

func bindSegments(r *http.Request, segments []segment, parts []string) {
	for i, s := range segments {
		if s.variable != "" {
			r.SetPathValue(s.variable, parts[i])
		}
	}
}
