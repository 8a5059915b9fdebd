package rest

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"net/url"

	"github.com/execauth/execauth/middleware"
)

const (
	maxLoginBody = 64 << 10

	jsonType = "application/json"
	formType = "application/x-www-form-urlencoded"
)

type loginBody struct {
	Username *string `json:"username"`
	Password *string `json:"password"`
	Next     string  `json:"next"`
}

// readLogin returns a body with a name and a password. It reads neither from the
// query, and passes on no parser's error, since that may quote the password.
func readLogin(w http.ResponseWriter, r *http.Request, takesForm bool) (loginBody, *middleware.Refusal) {
	var body loginBody
	if refusal := allowMethods(w, r, http.MethodPost); refusal != nil {
		return body, refusal
	}
	mediaType, _, _ := mime.ParseMediaType(cmp.Or(r.Header.Get("Content-Type"), jsonType))
	if !takesForm && mediaType != jsonType {
		return body, badRequest(http.StatusUnsupportedMediaType, "Only "+jsonType+" is supported")
	}
	if mediaType != jsonType && mediaType != formType {
		return body, badRequest(http.StatusUnsupportedMediaType, "Only "+jsonType+" or "+formType+" is supported")
	}

	data, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxLoginBody))
	if errors.As(err, new(*http.MaxBytesError)) {
		return body, badRequest(http.StatusRequestEntityTooLarge, "The body is larger than the limit of 64 KiB")
	}
	if err == nil && mediaType == jsonType {
		err = json.Unmarshal(data, &body)
	} else if err == nil {
		body, err = parseForm(string(data))
	}

	switch {
	case err != nil, body.Username == nil, body.Password == nil:
		return body, badRequest(http.StatusUnprocessableEntity, "The body must hold a username and a password, as strings")
	case *body.Username == "", *body.Password == "":
		return body, badRequest(http.StatusBadRequest, "Username and password must be provided")
	}
	body.Next = cmp.Or(body.Next, r.URL.Query().Get("next"))
	return body, nil
}

func parseForm(data string) (loginBody, error) {
	form, err := url.ParseQuery(data)
	body := loginBody{Next: form.Get("next")}
	if form.Has("username") && form.Has("password") {
		body.Username, body.Password = &form["username"][0], &form["password"][0]
	}
	return body, err
}
