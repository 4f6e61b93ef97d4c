defmodule Caxton.Web.Request do
  @moduledoc false
  # A request, whichever server took it. A handler is a function from one of these to a response.

  defstruct [:method, :peer, :certificate, :native, path: [], query: %{}, headers: %{}, body: ""]

  @typedoc """
  `path` is decoded, and header names are in lower case. `certificate` is the DER of a client's that TLS has verified.
  `body` may be a function that reads up to so many bytes, or gives the data if the app has parsed it already. `native` is
  the app's own request.
  """
  @type t :: %__MODULE__{
          method: String.t(),
          peer: :inet.ip_address() | nil,
          certificate: binary() | nil,
          native: term(),
          path: [String.t()],
          query: %{optional(String.t()) => String.t()},
          headers: %{optional(String.t()) => String.t()},
          body:
            binary()
            | (pos_integer() ->
                 binary() | {:parsed, map()} | :too_large | {:error, Exception.t()})
        }

  @type response ::
          {status :: pos_integer(), headers :: [{String.t(), String.t()}], body :: iodata()}
  @type handler :: (t() -> response())
end
