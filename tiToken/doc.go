// Package tiToken makes and checks the JSON Web Tokens of Apache Airflow 3. The
// "ti" stands for task instance: one run of one task, which a task token names.
//
// A [Generator] signs [Claims]. A [Validator] turns a token that it can trust into
// a [TIToken], and says why when it cannot. Both are built from a [Config], whose
// zero values are the defaults of the Execution API, the API that running tasks call.
// Both are safe for concurrent use. A handler gets the request's token from [FromContext].
package tiToken
