package execution

import (
	"errors"
	"slices"
	"strings"
	"unicode"
)

// storagePathClass is data too, but Airflow opens its connection wherever it decodes one.
const storagePathClass = "airflow.sdk.io.path.ObjectStoragePath"

// cloudSchemes use nothing but their connection. A user in the URL overrides conn_id.
var cloudSchemes = []string{"s3", "s3a", "s3n", "gs", "gcs", "abfs", "abfss", "adl"}

var errStoragePath = errors.New("a deferral's arguments hold an ObjectStoragePath that is not a cloud's URL with a connection and no options")

// checkStoragePath refuses any path that could use the files or the identity of the process that decodes it.
// It reports the path's connections even then, since "deny" and "reserve" hold where that refusal does not.
func checkStoragePath(object jsonText, usesConnection func(id string)) error {
	var path, connection, options jsonText
	_, data, _ := object.wrapped(classTag, "__data__", "__version__")
	if readObject(data, member{"path", &path}, member{"conn_id", &connection}, member{"kwargs", &options}) != nil {
		return errStoragePath
	}
	url, _ := path.text()
	id, _ := connection.text()
	_, rest, _ := strings.Cut(url, "://")
	authority, _, _ := strings.Cut(rest, "/")
	user := authority[:max(strings.LastIndexByte(authority, '@'), 0)]
	for _, name := range [...]string{id, user} {
		if name != "" && !strings.Contains(name, ":") { // What has a colon could be a password, and must not reach a log.
			usesConnection(name)
		}
	}

	if data.size() != 3 || !options.isObject() || options.size() != 0 || !isCloudURL(url) ||
		user != "" && user != id || !isLiteralName(id) || strings.Contains(id, ":") {
		return errStoragePath
	}
	return nil
}

// isCloudURL admits scheme://user@bucket/path, where the user and the path are optional.
func isCloudURL(url string) bool {
	scheme, rest, _ := strings.Cut(url, "://")
	authority, path, _ := strings.Cut(rest, "/")
	first, second, hasUser := strings.Cut(authority, "@")
	return slices.Contains(cloudSchemes, scheme) && isHostWord(first) && (!hasUser || isHostWord(second)) &&
		!strings.ContainsFunc(path, unicode.IsControl) && !strings.Contains(path, "::") // "::" chains file systems.
}

func isHostWord(word string) bool {
	return word != "" && strings.Trim(word, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-") == ""
}
