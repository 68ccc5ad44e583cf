<?php
// Notes each request that reaches the origin, and leaves the answer to PHP's own server.
file_put_contents(getenv('SITE_FOLDER') . '/requests', "$_SERVER[REQUEST_METHOD] $_SERVER[REQUEST_URI]\n", FILE_APPEND);
return false;
