defmodule Caxton.HTTP.Error do
  @moduledoc false
  # An HTTP request got no whole response. `unsent?` is true if the server cannot have seen it.

  defexception [:reason, :message, unsent?: false]

  @type reason :: :invalid | :timeout | :tls | :too_large | :too_many_requests | :unreachable
  @type t :: %__MODULE__{reason: reason(), message: String.t(), unsent?: boolean()}
end
